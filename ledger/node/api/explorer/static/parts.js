// The pieces that pages are made of. A `tone` is one of good, warn, bad, accent and plain.

import { NodeError, withQuery } from "./api.js";
import { h } from "./dom.js";
import { integer, shortened, text } from "./format.js";

const PROBLEM_TITLES = { not_found: "Not found", pruned: "Pruned" };
const PRUNING =
  "To bound its disk, this node keeps only recent blocks. The state that older ones led to is " +
  "intact, and a node that keeps every block can still show them.";

export function href(path, params) {
  return `#/${withQuery(path, params)}`;
}

export function blockLink(height) {
  return h("a", { href: href(`block/${height}`) }, integer(height));
}

/** A link to a transaction or an address, by the two ends of its identifier. */
export function shortLink(kind, identifier) {
  const target = href(`${kind}/${identifier}`);
  return h("a.mono", { href: target, title: identifier }, shortened(identifier));
}

/** Selected whole by one click, ready to copy. */
export function identifier(value) {
  return h("span.mono.identifier", value);
}

export function badge(tone, label) {
  return h(`span.badge.${tone}`, label);
}

export function heading(title, ...beside) {
  return h("div.heading", h("h1", title), beside);
}

export function card(title, aside, ...content) {
  return h("section.card", h("div.card-head", h("h2", title), aside), content);
}

export function note(...content) {
  return h("p.note", content);
}

/** Rows of `[label, value]`. Those that are not arrays are left out. */
export function facts(...rows) {
  return h("dl.facts", definitions(rows));
}

export function figures(...rows) {
  return h("dl.figures", definitions(rows));
}

function definitions(rows) {
  const definition = ([label, value]) => h("div", h("dt", label), h("dd", value));
  return rows.filter(Array.isArray).map(definition);
}

/** Links of `[label, target]`. One without a target is shown, but leads nowhere. */
export function pager(label, ...links) {
  const button = ([words, target]) => h("a.button", { href: target }, words);
  return h("nav.pager", { "aria-label": label }, links.map(button));
}

export function message(title, ...paragraphs) {
  const shown = paragraphs.filter(Boolean).map((each) => h("p", each));
  return h("section.card.message", h("h1", title), shown);
}

export function prunedNote(node, what) {
  const first = integer(node.first_height);
  return node.first_height > 1 && note(`${what} before block ${first} were pruned. ${PRUNING}`);
}

/** A whole page for an error that the node answered. */
export function problem(error) {
  const title = PROBLEM_TITLES[error.code] ?? "The node cannot show this";
  return message(title, sentence(error.message), error.code === "pruned" && PRUNING);
}

/** Let one part of a page fail alone: a halted node reads no blocks, but still has a status. */
export async function orExcuse(content) {
  try {
    return await content;
  } catch (error) {
    if (!(error instanceof NodeError)) throw error;
    return note(sentence(error.message));
  }
}

/** The node words its messages to follow a colon. */
export function sentence(words) {
  const capital = words.replace(/^[a-z]+(?=[ :])/, (word) => word[0].toUpperCase() + word.slice(1));
  return text(capital.endsWith(".") ? capital : `${capital}.`);
}
