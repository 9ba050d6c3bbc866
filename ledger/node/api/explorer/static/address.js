// An account: its balance, if the application has tokens, and its history, newest first.

import { NodeError } from "./api.js";
import { txList } from "./decoded.js";
import { h } from "./dom.js";
import { integer, text } from "./format.js";
import {
  card, figures, heading, href, message, note, pager, prunedNote, sentence,
} from "./parts.js";

const HISTORY_PER_PAGE = 25;
// The application kit's result code for a query whose data makes no sense.
const MALFORMED = 4;

export async function addressPage({ node, reader, params, subject }) {
  const address = subject.toLowerCase();
  let holdings;
  try {
    holdings = await holdingsOf(address, reader);
  } catch (error) {
    if (error.resultCode !== MALFORMED) throw error;
    return message("Not an address", sentence(error.message));
  }
  return [
    heading("Account"),
    h("section.card.account", h("p.mono.identifier", text(address)), holdings),
    await history(address, params.get("after"), node, reader),
  ];
}

async function holdingsOf(address, reader) {
  const [supply, balance, nonce] = await Promise.all([
    queryNumber(reader, "/supply"),
    queryNumber(reader, "/balance", address),
    queryNumber(reader, "/nonce", address),
  ]);
  return figures(
    (supply || balance) && ["Balance", integer(balance ?? 0)],
    nonce !== null && ["Transactions sent", integer(nonce)],
  );
}

/** An absent key counts as zero. Null if the application keeps no such number. */
async function queryNumber(reader, path, data) {
  try {
    const { value } = await reader.getCurrent("v1/query", { path, data });
    const digits = value === null ? "0" : atob(value);
    return /^\d+$/.test(digits) ? BigInt(digits) : null;
  } catch (error) {
    const refused = error instanceof NodeError && error.code === "refused";
    if (refused && error.resultCode !== MALFORMED) return null;
    throw error;
  }
}

async function history(address, after, node, reader) {
  const event = [`tx.sender=${address}`, `transfer.to=${address}`];
  const search = { event, after, order: "desc", limit: HISTORY_PER_PAGE + 1, body: true };
  const { results } = await reader.getCurrent("v1/txs", search);
  const shown = results.slice(0, HISTORY_PER_PAGE);
  const last = results.length > shown.length && shown.at(-1);
  const links = pager(
    "Pages",
    ["← Newest", after !== null && href(`address/${address}`)],
    ["Older →", last && href(`address/${address}`, { after: `${last.height}:${last.index}` })],
  );
  return card(
    "History",
    (last || after !== null) && links,
    shown.length ? txList(shown, address) : note("No transactions from or to this address."),
    !last && prunedNote(node, "Transactions"),
  );
}
