// The application's state: its paths, the keys under one, or the answer that it computes.

import { parseJson } from "../ledger.js";
import { tree } from "./decoded.js";
import { h } from "./dom.js";
import { bytes, hex, integer, text } from "./format.js";
import { badge, card, field, form, heading, href, note, orExcuse, pager } from "./parts.js";
import { unless } from "./reader.js";

const KEYS_PER_PAGE = 25;
// In a list, that is. A key's own page shows as much as any text.
const MAX_LISTED_CHARACTERS = 200;
const MAX_LISTED_VALUES = 8;

export async function statePage({ node, reader, params }) {
  const [path, prefix] = [params.get("path")?.trim() || null, params.get("prefix") ?? ""];
  const queries = (await description(reader))?.queries;
  const isStored = queries && !queries[path]?.computed;
  const fields = [
    field("path", "Path", path, "/kv", Object.keys(queries ?? {})),
    field("prefix", isStored ? "Keys that start with" : "The query's data", prefix, ""),
  ];
  const show = () => {
    if (!path) return paths(queries);
    if (params.has("key")) return answer(reader, path, fromHex(params.get("key")));
    if (!isStored) return answer(reader, path, prefix);
    return keys(reader, path, prefix, fromHex(params.get("after")));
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

async function keys(reader, path, prefix, after) {
  const page = { after, limit: KEYS_PER_PAGE };
  const [{ items, next }, own] = await Promise.all([
    reader.getCurrent("scan", [path, prefix], page),
    !prefix && !after.length && unless("refused", reader.getCurrent("query", [path, ""])),
  ]);
  const row = ({ key, value }) => {
    const link = h("a.mono", { href: href("state", { path, key: hex(key) }) }, listed(key));
    return h("li", { "data-key": hex(key) }, link, h("div", shown(value, true)));
  };
  const ownRow = own?.value && h("li", h("span.muted", "The path itself"), shown(own.value, true));
  const to = (key) => href("state", { path, prefix: prefix || null, after: key && hex(key) });
  return [
    h("ol.rows.state-rows", ownRow, items.map(row)),
    !ownRow && !items.length && note("Nothing is stored here."),
    (after.length > 0 || next) &&
      pager("Pages", ["← First", after.length > 0 && to(null)], ["Next →", next && to(next)]),
  ];
}

async function answer(reader, path, data) {
  const { value } = await reader.getCurrent("query", [path, data]);
  const key = data instanceof Uint8Array && note("Key ", h("span.mono", bytes(data)));
  return [key, value ? h("div.tree", shown(value, false)) : note("There is no value.")];
}

const listed = (data) => bytes(data, MAX_LISTED_CHARACTERS);

/** Objects and arrays as trees. Anything else is shown as it is stored, quotes and all. */
function shown(value, isListed) {
  const stored = h("span.mono", isListed ? listed(value) : bytes(value));
  try {
    const decoded = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(value);
    if (/^ldg1\w{48}$/.test(decoded)) return tree(decoded);
    if (!/^[[{]/.test(decoded)) return stored;
    return tree(parseJson(decoded), isListed ? { values: MAX_LISTED_VALUES } : undefined);
  } catch {
    return stored;
  }
}

function fromHex(digits) {
  return Uint8Array.from(digits?.match(/[0-9a-f]{2}/g) ?? [], (pair) => parseInt(pair, 16));
}
