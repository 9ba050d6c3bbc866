// How the committee came to be, and the changes to it that are under way.

import { h } from "./dom.js";
import { count, integer, text, timestamp } from "./format.js";
import { badge, blockLink, card, facts, identifier, note, sentence } from "./parts.js";

const MAX_EPOCHS_SHOWN = 50;

export function pendingCards(node) {
  return node.changes.map((change) => {
    const { approved, approvals_needed: needed } = change;
    const tone = approved.length < needed ? "warn" : "good";
    const isOutdated = (peer) => (peer.latest_protocol ?? Infinity) < change.protocol;
    const outdated = node.peers.filter(isOutdated);
    return card(
      isUpgrade(node, change) ? "Pending upgrade" : "Pending change",
      badge(tone, `${count(approved.length, "approval")}, of ${needed} needed`),
      facts(
        ["Status", sentence(`It is waiting for ${change.waiting_for}`)],
        ["Terms", difference(node, change)],
        outdated.length > 0 && [`Cannot run protocol ${change.protocol}`, chips(outdated)],
        ["Expires", timestamp(change.expires)],
        ["Digest", identifier(change.digest)],
      ),
      h("ol.rows.members", memberRows(node, change)),
    );
  });
}

/** Whether terms keep the members, and raise the protocol, the rules or the application. */
export function isUpgrade(before, after) {
  const moved = absentFrom(before, after).length + absentFrom(after, before).length;
  const raised = ["protocol", "app_version"].some((name) => after[name] > before[name]);
  return moved === 0 && (raised || after.rules.length > before.rules.length);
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
    const [number, first] = [epoch.epoch, Math.max(epoch.first_height, node.initial_height)];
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

/** Who joins and who leaves, and the terms afterwards. The founders have no `before`. */
function difference(before, after) {
  const moves = before && [
    chips(absentFrom(before, after), ".good", "+ "),
    chips(absentFrom(after, before), ".bad", "− "),
  ];
  const limit = (subscript, value) => ["t", h("sub", subscript), ` = ${value}, `];
  return [
    h("span.chips", moves ?? chips(after.validators)),
    h(
      "p.aside",
      `${count(after.validators.length, "validator")}, `,
      limit("s", after.t_s),
      limit("a", after.t_a),
      `Δ = ${integer(after.delta_ms)} ms`,
    ),
    versions(before ?? after, after),
  ];
}

function versions(before, after) {
  const version = (name) =>
    before[name] === after[name] ? after[name] : h("strong", `${before[name]} → ${after[name]}`);
  const rule = (name) => (before.rules.includes(name) ? text(name) : h("strong", "+ ", text(name)));
  const rules = after.rules.map((name, at) => [at > 0 && ", ", rule(name)]);
  const hasAppVersion = after.app_version > 1;
  return h(
    "p.aside.versions",
    ["Protocol ", version("protocol")],
    hasAppVersion && [", application version ", version("app_version")],
    rules.length ? [". Rules: ", rules, "."] : ". No optional rules.",
  );
}

function chips(members, tone = "", sign = "") {
  return members.map(({ name }) => h(`span.chip${tone}`, sign, text(name)));
}

const has = (committee, member) =>
  committee.validators.some((each) => each.verify_key === member.verify_key);
const absentFrom = (committee, other) => other.validators.filter((each) => !has(committee, each));
