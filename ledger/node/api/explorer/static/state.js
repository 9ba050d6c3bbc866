// The application's state: its paths, the keys under one, or the answer that it computes.

import { parseJson } from "../ledger.js";
import { decode, fromHex, hex, parseBytes, spellBytes } from "./bytes.js";
import { tree } from "./decoded.js";
import { h } from "./dom.js";
import { bytes, count, integer, text } from "./format.js";
import { readPage } from "./paging.js";
import {
  badge, card, copyable, field, form, heading, href, note, orExcuse, raw,
} from "./parts.js";
import { unless } from "./reader.js";

// A key's own page shows the rest.
const MAX_LISTED_CHARACTERS = 200;
const MAX_LISTED_VALUES = 8;
const HINT = "Text, or \\xNN bytes";

export async function statePage({ node, reader, params }) {
  const [path, prefix] = [params.get("path")?.trim() || null, params.get("prefix") ?? ""];
  const queries = (await description(reader))?.queries;
  const isStored = queries && !queries[path]?.computed;
  const fields = [
    field("path", "Path", path, "/kv", Object.keys(queries ?? {})),
    field("prefix", isStored ? "Keys that start with" : "The query's data", prefix, HINT),
  ];
  const show = () => {
    if (!path) return paths(queries);
    if (params.has("key")) return answer(reader, params, path, fromHex(params.get("key")));
    if (!isStored) return answer(reader, params, path, parseBytes(prefix));
    return keys(reader, params, path, prefix);
  };
  const title = path ? h("span.mono", text(path)) : "Paths";
  const height = h("span.muted", `at block ${integer(node.height)}`);
  const content = card(title, height, await orExcuse(show()));
  return [heading("State"), form("state", "Show", fields), content];
}

/** Null if the application cannot describe itself, as an ABCI one cannot. */
function description(reader) {
  return unless("refused", reader.getCurrent("describe", []));
}

function paths(queries) {
  if (!queries) return note("This application does not list its paths. Type one to query it.");
  const row = ([path, { description: words, computed }]) =>
    h(
      "li.path-row",
      h("a.mono", { href: href("state", { path }) }, text(path)),
      h("span.muted", text(words ?? "", MAX_LISTED_CHARACTERS)),
      computed ? badge("plain", "Computed") : badge("accent", "Stored"),
    );
  return h("ol.rows.state-rows", Object.entries(queries).map(row));
}

async function keys(reader, params, path, prefix) {
  const { items, hasPrevious, links } = await readPage(params, {
    read: async (from, reverse, limit) => {
      const page = { after: fromHex(from), reverse, limit };
      return (await reader.getCurrent("scan", [path, parseBytes(prefix)], page)).items;
    },
    nameOf: ({ key }) => hex(key),
    to: (place) => href("state", { path, prefix: prefix || null, ...place }),
    labels: ["First", "Previous", "Next"],
  });
  const own =
    !prefix && !hasPrevious && (await unless("refused", reader.getCurrent("query", [path, ""])));
  const row = (key, name, value) => {
    const link = h("a", { href: href("state", { path, key: hex(key) }) }, name);
    return h("li", { "data-key": hex(key) }, link, h("div", listed(value)));
  };
  const ownRow = own?.value && row([], "The path itself", own.value);
  const rows = items.map(({ key, value }) => row(key, brief(key), value));
  return [
    h("ol.rows.state-rows", ownRow, rows),
    !ownRow && !items.length && note("Nothing is stored here."),
    links,
  ];
}

async function answer(reader, params, path, data) {
  const { value } = await reader.getCurrent("query", [path, data]);
  const spelled = copyable(h("span.mono", bytes(data)), spellBytes(data).join(""));
  const key = params.get("key") && note("Key ", spelled);
  if (!value) return [key, note("There is no value.")];
  const parsed = structure(value);
  const wholeHref = href("state", { ...Object.fromEntries(params), whole: 1 });
  return [
    key,
    parsed && h("div.tree", tree(parsed)),
    note(`The value, byte for byte: ${count(value.length, "byte")}`),
    raw(value, params.has("whole"), wholeHref),
  ];
}

const brief = (data) => h("span.mono", bytes(data, MAX_LISTED_CHARACTERS));

function listed(value) {
  const parsed = structure(value);
  const budget = { values: MAX_LISTED_VALUES, characters: MAX_LISTED_CHARACTERS };
  return parsed ? tree(parsed, budget) : brief(value);
}

/** The address, object or array that a value holds, or null. */
function structure(value) {
  const decoded = decode(value) ?? "";
  if (/^ldg1\w{48}$/.test(decoded)) return decoded;
  try {
    return /^[[{]/.test(decoded) ? parseJson(decoded) : null;
  } catch {
    return null;
  }
}
