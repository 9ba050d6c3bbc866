// Transactions, newest first: all of them, or those that emitted an event.

import { txList } from "./decoded.js";
import { h } from "./dom.js";
import { integer, text } from "./format.js";
import {
  field, form, heading, href, note, orExcuse, pager, parsePlace, prunedNote,
} from "./parts.js";

const TXS_PER_PAGE = 25;
// No index holds all transactions, so a page goes through blocks, which may be empty.
const BLOCKS_PER_READ = 5;
const MAX_BLOCKS_PER_PAGE = 50;

export async function transactionsPage({ node, reader, params }) {
  const event = params.get("event") || null;
  const wanted = field("event", "Event, as type.key=value", event, "transfer.to=ldg1…");
  const search = form("txs", "Search", wanted);
  const list = event ? searchResults : latest;
  const content = await orExcuse(list({ node, reader, params, event }));
  return [heading("Transactions"), search, h("section.card", content)];
}

function searchResults({ node, reader, params, event }) {
  if (!event.includes("=")) {
    return note("An event is searched for as type.key=value. A transaction's page lists its own.");
  }
  const nothing = ["No transaction emitted ", text(event), "."];
  const to = (after) => href("txs", { event, after });
  return history({ node, reader, params }, [event], to, nothing);
}

/** A page of the transactions with any of `terms`. `to(after)` is the link to another page. */
export async function history({ node, reader, params }, terms, to, nothing, account) {
  const after = parsePlace(params.get("after"));
  const page = { after, descending: true, limit: TXS_PER_PAGE + 1 };
  const found = await reader.getCurrent("search", [terms], page);
  const shown = found.slice(0, TXS_PER_PAGE);
  const last = found.length > shown.length && shown.at(-1);
  const rows = shown.length ? txList(shown, node, account) : note(nothing);
  return listing(rows, after, last, to, node);
}

async function latest({ node, reader, params }) {
  const given = parsePlace(params.get("after"));
  const after = given?.height <= node.height ? given : null;
  const { height: top, index: end } = after ?? { height: node.height, index: Infinity };
  const blocks = [];
  const held = () =>
    blocks.reduce((sum, each, at) => sum + Math.min(each.tx_count, at ? Infinity : end), 0);
  let next = top;
  while (next >= node.first_height && top - next < MAX_BLOCKS_PER_PAGE && held() <= TXS_PER_PAGE) {
    blocks.push(...(await reader.blocksDownFrom(next, BLOCKS_PER_READ)));
    next -= BLOCKS_PER_READ;
  }
  const shown = await reader.lastReceipts(blocks, TXS_PER_PAGE, end);
  const unread = next >= node.first_height && { height: next + 1, index: 0 };
  const last = held() > TXS_PER_PAGE ? shown.at(-1) : unread;
  const nothing = unread
    ? `Blocks ${integer(unread.height)} to ${integer(top)} have no more.`
    : "There are none yet.";
  const to = (place) => href("txs", { after: place });
  return listing(shown.length ? txList(shown, node) : note(nothing), after, last, to, node);
}

function listing(rows, after, last, to, node) {
  const older = last && to(`${last.height}:${last.index}`);
  const links = pager("Pages", ["← Newest", after && to(null)], ["Older →", older]);
  return [rows, !last && prunedNote(node, "Transactions"), (after || last) && links];
}
