// The validators as this node sees them, and the faults that the network has to spare.

import { history, pendingCards } from "./committee.js";
import { roleSentence } from "./condition.js";
import { h, svg } from "./dom.js";
import { blindness, spareFaults, withHealth } from "./faults.js";
import { count, integer, milliseconds, text } from "./format.js";
import { badge, card, facts, heading, identifier, note, orExcuse } from "./parts.js";

const HEALTH = {
  self: ["accent", "This node"],
  up: ["good", "Up"],
  thin: ["warn", "Thin margin"],
  slow: ["bad", "Slower than Δ"],
  down: ["bad", "Unreachable"],
  behind: ["warn", "Catching up"],
  caught: ["bad", "Equivocated"],
  no_coin: ["bad", "No coin share"],
  unknown: ["plain", "Unknown"],
};
const BLIND_BECAUSE = {
  lost: "The node does not answer",
  observer: "This node is no validator",
  halted: "This node has halted",
  starting: "This node is starting",
};

export async function validatorsPage({ node, reader }) {
  const key = ({ name, verify_key: verifyKey, address }) => [
    text(name),
    [identifier(verifyKey), h("p.muted.aside", text(address))],
  ];
  const epochs = await orExcuse(reader.epochs().then((all) => history(all, node)));
  const unseen = node.role !== "validator" && note("Ask a validator for the pending changes.");
  const role = roleSentence(node);
  return [
    heading(
      "Validators",
      badge("plain", `Epoch ${integer(node.epoch)}`),
      h("span.muted", `Protocol ${node.protocol}`),
    ),
    role && h("div.card", note(role)),
    pendingCards(node),
    h("div.columns", validatorsCard(node), toleranceCard(node)),
    card("History", null, epochs, unseen),
    card("Evidence", null, evidence(node)),
    card("Keys and addresses", null, facts(...node.validators.map(key))),
  ];
}

export function toleranceCard(node) {
  const spare = spareFaults(node);
  const blind = blindness(node);
  const tiles = [
    spareTile("While the network is timely", "s", node.t_s, spare.timely, blind),
    spareTile("Under any delays", "a", node.t_a, spare.anyDelays, blind),
  ];
  const verdict = blind
    ? `${BLIND_BECAUSE[blind]}, so this page cannot tell who is down. These are upper limits.`
    : verdictOn(node, spare);
  return card("Faults the network can still take", null, h("div.spare", tiles), note(verdict));
}

function spareTile(condition, subscript, limit, spare, blind) {
  const tone = spare < 0 ? "bad" : blind ? "plain" : spare === 0 ? "warn" : "good";
  const pips = Array.from({ length: limit }, (_, index) => h(index < spare ? "i.on" : "i"));
  const words = spare < 0 ? "over the limit" : blind ? "at most" : "more";
  return h(
    `div.${tone}`,
    h("h3", condition),
    h("p", h("strong", Math.abs(spare)), " ", words),
    h("div.limit", h("span.pips", pips), h("span", "t", h("sub", subscript), ` = ${limit}`)),
  );
}

function verdictOn(node, spare) {
  if (spare.timely < 0 && spare.byzantine < 0) {
    return "Both limits are passed, and not by crashes alone, so a fork cannot be ruled out.";
  }
  if (spare.anyDelays < node.t_a - node.t_s) {
    return (
      "Too many validators are out, or this node is cut off from them. " +
      "Blocks wait until enough return; crashes alone cannot fork the chain."
    );
  }
  if (spare.timely < 0) {
    return spare.anyDelays < 0
      ? "Delays are over Δ and too many validators are out for that, so blocks may have to wait."
      : "Delays are over Δ, so only the limit for any delays applies.";
  }
  if (spare.anyDelays < 0) {
    return "The fast path needs more validators. Blocks keep coming while messages arrive within Δ.";
  }
  return "Counted from this node's links and evidence. It may not see every fault.";
}

export function validatorsCard(node) {
  const scale = h("span.muted", `delay against Δ = ${integer(node.delta_ms)} ms`);
  const rows = withHealth(node).map((each) => validatorRow(each, node.delta_ms));
  return card(count(node.n, "validator"), scale, h("ol.rows.validators", rows));
}

function validatorRow({ name, health, delayMs }, deltaMs) {
  const [tone, label] = HEALTH[health];
  const measured = delayMs !== null;
  const share = Math.min(Math.max(delayMs / deltaMs, 0.03), 1);
  const bar = measured && svg("rect", { width: `${100 * share}%`, height: "100%", rx: 3 });
  return h(
    "li",
    h("span.name", text(name)),
    badge(tone, label),
    svg(`svg.meter.${tone}`, { "aria-hidden": "true" }, bar),
    h("span.delay", measured ? milliseconds(delayMs) : "–"),
  );
}

function evidence(node) {
  if (node.evidence.length === 0) {
    return note("This node has caught no validator signing conflicting messages.");
  }
  const row = ({ name, kind, slot }) => [
    text(name),
    ["It signed two conflicting messages of the kind ", text(kind), `, at ${integer(slot)}.`],
  ];
  const link = h("a", { href: "v1/evidence" }, "The signed messages, as JSON");
  return [facts(...node.evidence.map(row)), note(link)];
}
