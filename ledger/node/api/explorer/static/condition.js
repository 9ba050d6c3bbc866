// Says in whole sentences how the node is doing, and what part it plays.

import { h } from "./dom.js";
import { text } from "./format.js";
import { badge, sentence } from "./parts.js";

// A tone, a label, and a sentence.
const WELL = {
  idle: ["good", "Idle", "Nothing is waiting. The next block comes with the next transaction."],
  active: ["good", "Committing", "The validators are deciding the next block."],
};
// The same, but the node gives the end of the sentence.
const TROUBLED = {
  starting: ["warn", "Starting", "This node is starting"],
  behind: ["warn", "Catching up", "This node is behind the network"],
  short_of_peers: ["bad", "Short of peers", "This node reaches too few others"],
  stalled: ["bad", "Stalled", "This node is making no progress"],
  halted: ["bad", "Halted", "This node has halted"],
};
// The roles without a vote: a tone, a label, and what the node is.
const VOTELESS = {
  observer: ["good", "Following", "an observer"],
  candidate: ["good", "Candidate", "a candidate, which has no vote yet"],
  departing: ["plain", "Leaving", "leaving the validators, and has no vote"],
  retired: ["plain", "Retired", "retired from the validators"],
};

export function condition(node) {
  const [tone, label, ...words] = describe(node);
  return h("p.state", badge(tone, label), h("span", words));
}

/** Null for a validator. */
export function roleSentence(node) {
  return VOTELESS[node.role] ? `This node is ${VOTELESS[node.role][2]}.` : null;
}

export function nameOf(node) {
  const role = { retired: ", a retired validator", candidate: ", a candidate" }[node.role];
  return node.name === null ? "an observer" : [text(node.name), role];
}

function describe(node) {
  if (node.lost) return ["plain", "Unknown", "The node does not answer."];
  const role = roleSentence(node);
  if (node.state in TROUBLED) {
    const [tone, label, opening] = TROUBLED[node.state];
    return [tone, label, sentence(`${opening}: ${node.waiting_for}`), role && ` ${role}`];
  }
  if (!role) return WELL[node.state];
  const [tone, label] = VOTELESS[node.role];
  return [tone, label, `${role} It cannot tell an idle network from a stalled one.`];
}
