// Transactions, newest first: all of them, or those that emitted an event.

import { txList } from "./decoded.js";
import { h } from "./dom.js";
import { text } from "./format.js";
import { readPage } from "./paging.js";
import { field, form, heading, href, note, orExcuse, prunedNote } from "./parts.js";

export async function transactionsPage({ node, reader, params }) {
  const event = params.get("event") || null;
  const wanted = field("event", "Event, as type.key=value", event, "transfer.to=ldg1…");
  const content = await orExcuse(results({ node, reader, params }, event));
  return [heading("Transactions"), form("txs", "Search", wanted), h("section.card", content)];
}

function results(view, event) {
  const to = (place) => href("txs", { event, ...place });
  if (!event) return history(view, [], to, "There are none.");
  if (!event.includes("=")) {
    return note("An event is searched for as type.key=value. A transaction's page lists its own.");
  }
  return history(view, [event], to, ["No transaction emitted ", text(event), "."]);
}

/** A page of the transactions with any of `tags`, or of all. `to(params)` links to another page. */
export async function history({ node, reader, params }, tags, to, nothing, account) {
  const { items, hasNext, links } = await readPage(params, {
    read: (from, isBackward, limit) => {
      const page = { after: parsePlace(from), descending: !isBackward, limit };
      return reader.getCurrent("search", [tags], page);
    },
    nameOf: ({ height, index }) => `${height}:${index}`,
    to,
    labels: ["Newest", "Newer", "Older"],
  });
  const rows = items.length ? txList(items, node, account) : note(nothing);
  return [rows, !hasNext && prunedNote(node, "Transactions"), links];
}

/** `HEIGHT:INDEX`, or null. */
function parsePlace(given) {
  const [, height, index] = /^(\d{1,14}):(\d{1,8})$/.exec(given) ?? [];
  return height ? { height: Number(height), index: Number(index) } : null;
}
