// How the committee came to be, and the changes to it that are under way.

import { h } from "./dom.js";
import { count, integer, text, timestamp } from "./format.js";
import { badge, blockLink, card, facts, identifier, note, sentence } from "./parts.js";

const MAX_EPOCHS_SHOWN = 50;

export function pendingCards(node) {
  return node.changes.map((change) => {
    const { approved, approvals_needed: needed } = change;
    const tone = approved.length < needed ? "warn" : "good";
    return card(
      "Pending change",
      badge(tone, `${count(approved.length, "approval")}, of ${needed} needed`),
      facts(
        ["Waiting for", sentence(change.waiting_for)],
        ["Terms", difference(node, change)],
        ["Expires", timestamp(change.expires)],
        ["Digest", identifier(change.digest)],
      ),
      h("ol.rows.members", memberRows(node, change)),
    );
  });
}

/** Only present members approve, and only the next ones get ready. A name can be in both. */
function memberRows(node, change) {
  const step = (names, name, done, missing) =>
    names.includes(name) ? badge("good", done) : badge("plain", missing);
  return [...node.validators, ...absentFrom(node, change)].map((member) => {
    const [isNow, isNext] = [has(node, member), has(change, member)];
    return h(
      "li",
      h("span.name", text(member.name)),
      h("span.muted", !isNow ? "joins" : isNext ? "stays" : "leaves"),
      isNow ? step(change.approved, member.name, "Approved", "No approval") : h("span"),
      isNext ? step(change.ready, member.name, "Ready", "Not ready") : h("span"),
    );
  });
}

export function history(epochs, node) {
  const row = (epoch) => {
    const { epoch: number, first_height: first } = epoch;
    const isHeld = node.first_height <= first && first <= node.height;
    return h(
      "li",
      { "data-key": number },
      h(
        "div",
        h("strong", `Epoch ${integer(number)}`),
        h("span.muted", "from block ", isHeld ? blockLink(first) : integer(first)),
      ),
      h("div", difference(epochs[number - 1], epoch), identifier(epoch.id)),
    );
  };
  const older = epochs.length - MAX_EPOCHS_SHOWN;
  const link = h("a", { href: "v1/epochs" }, `${count(older, "earlier epoch")}, as JSON`);
  const rows = epochs.slice(-MAX_EPOCHS_SHOWN).reverse().map(row);
  return [h("ol.rows.epochs", rows), older > 0 && note(link)];
}

/** Who joins and who leaves, and the thresholds afterwards. The founders have no `before`. */
function difference(before, after) {
  const chips = (members, tone, sign) =>
    members.map(({ name }) => h(`span.chip${tone}`, sign, text(name)));
  const moves = before && [
    chips(absentFrom(before, after), ".good", "+ "),
    chips(absentFrom(after, before), ".bad", "− "),
  ];
  const limit = (subscript, value) => ["t", h("sub", subscript), ` = ${value}, `];
  return [
    h("span.chips", moves ?? chips(after.validators, "", "")),
    h(
      "p.aside",
      `${count(after.validators.length, "validator")}, `,
      limit("s", after.t_s),
      limit("a", after.t_a),
      `Δ = ${integer(after.delta_ms)} ms`,
    ),
  ];
}

const has = (committee, member) =>
  committee.validators.some((each) => each.verify_key === member.verify_key);
const absentFrom = (committee, other) => other.validators.filter((each) => !has(committee, each));
