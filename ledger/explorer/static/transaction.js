// One transaction: where it stands, what it says, and what it did.

import { outcomeBadge, tree } from "./decoded.js";
import { h } from "./dom.js";
import { byteLength, bytes, count, integer, text } from "./format.js";
import { blockLink, card, facts, heading, identifier, shortLink } from "./parts.js";

const NOT_IN_A_BLOCK = {
  pending: "It is in this node's memory only, and waits to be batched.",
  accepted: "Enough validators have stored it, so it will be in a block.",
  refused: "This node did not admit it.",
  rewritten: "The application put another transaction in its place.",
  left_out: "The application left it out of its batch.",
};

export async function transactionPage({ reader, subject }) {
  const path = `v1/txs/${subject}`;
  // Only a success is final: the same bytes can fail first and succeed in a later block.
  const holds = ({ status, code }, sameHeight) => status === "committed" && (!code || sameHeight);
  const receipt = await reader.get(path, { body: true }, { holds });
  const { tx, decoded = null, events } = receipt;
  const whole = h("a", { href: `${path}?body=true` }, "In full, as JSON");
  return [
    heading("Transaction", outcomeBadge(receipt)),
    h("section.card", receiptFacts(receipt)),
    decoded !== null && card("Decoded by the application", null, h("div.tree", tree(decoded))),
    events && card("Events", null, h("div.tree", tree(events.map(eventFields)))),
    tx !== undefined && card(count(byteLength(tx), "raw byte"), whole, h("pre", bytes(tx))),
  ];
}

function receiptFacts({ hash, status, height, index, code, log, data, replaced_by: replacedBy }) {
  return facts(
    ["Hash", identifier(hash)],
    status === "committed"
      ? ["Block", [blockLink(height), h("span.muted", ` · position ${integer(index)}`)]]
      : ["Status", NOT_IN_A_BLOCK[status]],
    replacedBy && ["Replaced by", shortLink("tx", replacedBy)],
    code && ["Result code", code],
    log && ["Log", text(log)],
    data && ["Returned", h("span.mono", bytes(data))],
  );
}

/** As search terms name them. A key that an event repeats gets a list of its values. */
function eventFields({ type, attributes }) {
  if (attributes.length === 0) return type;
  const byTerm = Map.groupBy(attributes, ([key]) => `${type}.${key}`);
  const values = (pairs) => (pairs.length === 1 ? pairs[0][1] : pairs.map(([, value]) => value));
  return Object.fromEntries([...byTerm].map(([term, pairs]) => [term, values(pairs)]));
}
