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
    events && card("Events", null, h("div.tree", tree(eventFields(events)))),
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
    code && ["Result code", String(code)],
    log && ["Log", text(log)],
    data && ["Returned", h("span.mono", bytes(data))],
  );
}

/** Attributes by their search terms. A term that occurs more than once gets a list of values. */
function eventFields(events) {
  const pairs = events.flatMap(({ type, attributes }) =>
    attributes.length ? attributes.map(([key, value]) => [`${type}.${key}`, value]) : [[type, ""]],
  );
  const values = (group) => (group.length === 1 ? group[0][1] : group.map(([, value]) => value));
  const groups = [...Map.groupBy(pairs, ([term]) => term)];
  return Object.fromEntries(groups.map(([term, group]) => [term, values(group)]));
}
