// An account: its balance, if the application has tokens, and its history, newest first.

import { RefusedError } from "../ledger.js";
import { h } from "./dom.js";
import { integer } from "./format.js";
import { card, figures, heading, href, identifier, message, sentence } from "./parts.js";
import { history } from "./transactions.js";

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
  const tags = [`tx.sender=${address}`, `transfer.to=${address}`];
  const to = (place) => href(`address/${address}`, place);
  const nothing = "No transactions from or to this address.";
  return [
    heading("Account"),
    h("section.card.account", h("p", identifier(address)), holdings),
    card("History", null, await history({ node, reader, params }, tags, to, nothing, address)),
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
async function queryNumber(reader, path, data = "") {
  try {
    const { value, text } = await reader.getCurrent("query", [path, data]);
    const digits = value === null ? "0" : text;
    return /^\d+$/.test(digits) ? BigInt(digits) : null;
  } catch (error) {
    if (error instanceof RefusedError && error.resultCode !== MALFORMED) return null;
    throw error;
  }
}
