// The node's HTTP API, made readable from its OpenAPI document.

import { h } from "./dom.js";
import { card, facts, heading, identifier, note } from "./parts.js";
import { prose, schemaFields, typeName } from "./schemas.js";

const COMET = /^CometBFT's RPC: /;
const SECTIONS = [
  ["The chain", ({ path }) => path.startsWith("/v1/")],
  ["CometBFT's RPC", ({ description }) => description.includes("CometBFT")],
  ["Probes and files", () => true],
];

export async function referencePage({ reader }) {
  const { paths, components } = await reader.openApi();
  const operations = Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => ({ path, method, ...operation })),
  );
  const sections = Map.groupBy(operations, (each) => SECTIONS.find(([, has]) => has(each))[0]);
  const list = (title) => sections.get(title).map((each) => entry(each, components.schemas));
  const errors = operations[0].responses.default.description;
  return [
    heading("API", h("div.pager", h("a.button", { href: "openapi.json" }, "OpenAPI, as JSON"))),
    h(
      "section.card",
      facts(
        ["Base URL", identifier(new URL(".", location).href)],
        ["JavaScript client", identifier(new URL("ledger.js", location).href)],
        ["Bytes in JSON", "Hashes are hex, and other bytes base64."],
        ["Errors", prose(`\`{"error": {"code", "message"}}\`, with the status ${errors}.`)],
      ),
    ),
    SECTIONS.map(([title]) => card(title, null, list(title))),
  ];
}

function entry({ method, path, description, parameters, requestBody, responses }, schemas) {
  const [summary, ...more] = description.replace(COMET, "").split("\n\n");
  const rows = {
    properties: Object.fromEntries(parameters.map(({ name, schema }) => [name, schema])),
    required: parameters.filter((each) => each.required).map((each) => each.name),
  };
  const opens = method === "get" && !rows.required.length && responses[200];
  return h(
    "details.entry",
    h(
      "summary",
      h(`span.badge.${method === "get" ? "accent" : "good"}`, method.toUpperCase()),
      h("span.mono", path),
      h("span.muted", prose(summary)),
    ),
    more.map((each) => note(prose(each))),
    parameters.length > 0 && [h("h3", "Parameters"), schemaFields(rows, schemas)],
    body("Body", requestBody, schemas),
    body("Answer", responses[200], schemas),
    opens && note(h("a", { href: `.${path}` }, "See what this node answers")),
  );
}

function body(title, described, schemas) {
  if (!described) return null;
  const [[mediaType, { schema }]] = Object.entries(described.content);
  const name = h("span.mono.muted", schema ? typeName(schema) : mediaType);
  return [h("h3", title, " ", name), schema && schemaFields(schema, schemas)];
}
