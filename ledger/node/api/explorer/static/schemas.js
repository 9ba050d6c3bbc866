// Shows JSON schemas as lists of fields. An application's may be any schema at all.

import { stringifyJson } from "../ledger.js";
import { h } from "./dom.js";
import { text } from "./format.js";

const MAX_DEPTH = 3;
const MAX_FIELDS = 100;
const BOUNDS = {
  minimum: "at least",
  exclusiveMinimum: "above",
  maximum: "at most",
  maxLength: "length at most",
  maxItems: "items at most",
  pattern: "matches",
  default: "by default",
};

/** Text in which `backticks` mark code. */
export function prose(words) {
  const pieces = words.replaceAll("\n", " ").split("`");
  return pieces.map((piece, at) => (at % 2 ? h("code", text(piece)) : text(piece)));
}

export function typeName(schema, depth = 0) {
  if (depth > MAX_DEPTH) return "…";
  const inner = (each) => typeName(each, depth + 1);
  const choices = schema.anyOf ?? schema.oneOf;
  if (schema.$ref) return schema.$ref.split("/").at(-1);
  if (choices) return choices.map(inner).join(" | ");
  if (schema.enum) return schema.enum.map((each) => JSON.stringify(String(each))).join(" | ");
  if (schema.prefixItems) return `[${schema.prefixItems.map(inner).join(", ")}]`;
  if (schema.items) return `list of ${inner(schema.items)}`;
  const encoding = schema.contentEncoding?.replace("base16", "hex");
  return String(encoding ?? schema.format ?? schema.type ?? "any JSON");
}

/** The object that a schema is, refers to, may be, or lists. Null if there is none. */
function objectIn(schema, definitions, depth = 0) {
  if (!schema || depth > MAX_DEPTH) return null;
  if (schema.properties) return schema;
  const named = definitions[schema.$ref?.split("/").at(-1)];
  const inner = [named, schema.items, ...(schema.anyOf ?? [])];
  return inner.map((each) => objectIn(each, definitions, depth + 1)).find(Boolean) ?? null;
}

export function schemaFields(schema, definitions, depth = 0) {
  const object = objectIn(schema, definitions);
  if (!object || depth === MAX_DEPTH) return null;
  const row = ([name, field]) => {
    const nested = schemaFields(field, definitions, depth + 1);
    const optional = !object.required?.includes(name) && h("span.muted", " optional");
    return h(
      "div",
      h("dt", h("span.mono", text(name)), optional),
      h(
        "dd",
        h("span.mono.type", text(typeName(field))),
        remarks(field).map((each) => h("span.muted", " · ", each)),
        nested && h("details", h("summary", "Fields"), nested),
      ),
    );
  };
  return h("dl.fields", Object.entries(object.properties).slice(0, MAX_FIELDS).map(row));
}

function remarks(field) {
  const spelt = (value) => (typeof value === "number" ? String(value) : stringifyJson(value));
  const bounds = Object.entries(BOUNDS)
    .filter(([name]) => (field[name] ?? null) !== null)
    .map(([name, words]) => [`${words} `, h("code", text(spelt(field[name])))]);
  return field.description ? [prose(field.description), ...bounds] : bounds;
}
