// One transaction: where it stands, what it says, and what it did.

import { hex } from "./bytes.js";
import { outcomeBadge, tree, words } from "./decoded.js";
import { h } from "./dom.js";
import { bytes, count, integer, text } from "./format.js";
import {
  blockLink, card, copyButton, facts, heading, href, identifier, raw, shortLink, when,
} from "./parts.js";

const MAX_ATTRIBUTES = 200;
// A button holds its text, and the page is built anew for each drawing.
const MAX_COPIED_BYTES = 64 * 1024;
const NOT_IN_A_BLOCK = {
  pending: "It is in this node's memory only, and waits to be batched.",
  accepted: "Enough validators have stored it, so it will be in a block.",
  refused: "This node did not admit it.",
  rewritten: "The application put another transaction in its place.",
  left_out: "The application left it out of its batch.",
};

export async function transactionPage({ node, reader, params, subject }) {
  // Only a success is final: the same bytes can fail first and succeed in a later block.
  const holds = ({ status, code }, sameHeight) => status === "committed" && (!code || sameHeight);
  const receipt = await reader.get("receipt", [subject], {}, { holds });
  const { tx, decoded = null, events } = receipt;
  const whole = h(
    "span.spread",
    h("a", { href: `v1/txs/${receipt.hash}?body=true` }, "In full, as JSON"),
    tx?.length <= MAX_COPIED_BYTES && copyButton(hex(tx), "Copy as hex"),
  );
  const rawTx = () => raw(tx, params.has("whole"), href(`tx/${subject}`, { whole: 1 }));
  return [
    heading("Transaction", outcomeBadge(receipt)),
    h("section.card", receiptFacts(receipt, node)),
    decoded !== null && card("Decoded by the application", null, h("div.tree", tree(decoded))),
    events && card("Events", null, eventFacts(events)),
    tx !== undefined && card(count(tx.length, "raw byte"), whole, rawTx()),
  ];
}

function receiptFacts(receipt, node) {
  const { hash, status, height, index, time, code, log, data, replaced_by: replacedBy } = receipt;
  return facts(
    ["Hash", identifier(hash)],
    status === "committed"
      ? ["Block", [blockLink(height), h("span.muted", ` · position ${integer(index)}`)]]
      : ["Status", NOT_IN_A_BLOCK[status]],
    time && ["Time", when(time, node)],
    replacedBy && ["Replaced by", shortLink("tx", replacedBy)],
    code && ["Result code", String(code)],
    receipt.gas_used && ["Gas used", gas(receipt)],
    log && ["Log", text(log)],
    data && ["Returned", h("span.mono", bytes(data))],
  );
}

function gas({ gas_used: used, gas_wanted: limit }) {
  return [integer(used), limit ? h("span.muted", ` of ${integer(limit)}`) : null];
}

/** Each attribute, with a link to the other transactions that have it. */
function eventFacts(events) {
  const rows = events.flatMap(({ type, attributes }) =>
    attributes.length ? attributes.map(([key, value]) => [`${type}.${key}`, value]) : [[type]],
  );
  const row = ([name, value]) => {
    const link = h("a", { href: href("txs", { event: `${name}=${value}` }) }, "Find all");
    return [text(name), value !== undefined && h("div.spread", words(value), link)];
  };
  const omitted = rows.length - MAX_ATTRIBUTES;
  const rest = omitted > 0 && ["…", h("span.muted", `${integer(omitted)} more`)];
  return facts(...rows.slice(0, MAX_ATTRIBUTES).map(row), rest);
}
