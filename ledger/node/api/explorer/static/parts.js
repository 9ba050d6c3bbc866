// The pieces that pages are made of. A `tone` is one of good, warn, bad, accent and plain.

import { spellBytes } from "./bytes.js";
import { h, svg } from "./dom.js";
import {
  MAX_TEXT_CHARACTERS, age, bytes, count, integer, shortened, text, timestamp,
} from "./format.js";
import { isExplained } from "./reader.js";

const PROBLEM_TITLES = { not_found: "Not found", pruned: "Pruned" };
const PRUNING =
  "To bound its disk, this node keeps only recent blocks. The state that older ones led to is " +
  "intact, and a node that keeps every block can still show them.";

const spellings = new WeakMap();

/** Parameters that are null or undefined are left out. */
export function href(path, params = {}) {
  const given = Object.entries(params).filter(([, value]) => (value ?? null) !== null);
  return given.length ? `#/${path}?${new URLSearchParams(given)}` : `#/${path}`;
}

export function blockLink(height) {
  return h("a.number", { href: href(`block/${height}`) }, integer(height));
}

/** A link to a transaction or an address, by the two ends of its identifier. */
export function shortLink(kind, identifier) {
  const target = href(`${kind}/${identifier}`);
  return h("a.mono", { href: target, title: identifier }, shortened(identifier));
}

export function identifier(value) {
  return copyable(h("span.mono.identifier", value), value);
}

export function copyable(shown, value) {
  return h("span.copyable", shown, copyButton(value));
}

export function copyButton(value, label = "Copy") {
  const sheets = svg("path", { d: "M5.5 5.5h8v8h-8zM10.5 3.5v-1h-8v8h1" });
  const icon = svg("svg", { viewBox: "0 0 16 16", "aria-hidden": "true" }, sheets);
  const named = { type: "button", title: label, "aria-label": label };
  return h("button.copy", { ...named, "data-copy": value }, icon);
}

/** Submitting it goes to `page`, with its fields as the parameters. */
export function form(page, action, ...fields) {
  return h("form.card.form", { "data-page": page }, fields, h("button.button", action));
}

export function field(name, label, value, placeholder, options = []) {
  const plain = { autocomplete: "off", autocapitalize: "off", spellcheck: "false" };
  const list = options.length ? `${name}-options` : null;
  // The key leaves what is being typed alone, until a link gives the field another value.
  const input = h("input", { name, value, placeholder, list, "data-key": value, ...plain });
  const offered = options.map((each) => h("option", { value: each }));
  return h("label", h("span", label), input, list && h("datalist", { id: list }, offered));
}

/** Bytes exactly as they are. Long ones are cut short, with a link to `wholeHref` for the rest. */
export function raw(data, isWhole, wholeHref) {
  if (data.length <= MAX_TEXT_CHARACTERS) return h("pre", bytes(data));
  if (!isWhole) {
    const link = h("a", { href: wholeHref }, `Show all ${count(data.length, "byte")}`);
    return [h("pre", bytes(data)), note(link)];
  }
  // A megabyte is spelled once and not at each drawing, and its escapes are too many to mark.
  if (!spellings.has(data)) spellings.set(data, spellBytes(data).join(""));
  return h("pre.whole", h("bdi", spellings.get(data)));
}

export function when(time, node) {
  return [timestamp(time), h("span.muted", " · ", age(time, node))];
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
  const isPruned = node.first_height > node.initial_height;
  return isPruned && note(`${what} before block ${first} were pruned. ${PRUNING}`);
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
    if (!isExplained(error)) throw error;
    return note(sentence(error.message));
  }
}

/** The node words its messages to follow a colon. */
export function sentence(words) {
  const capital = words.replace(/^[a-z]+(?=[ :])/, (word) => word[0].toUpperCase() + word.slice(1));
  return text(capital.endsWith(".") ? capital : `${capital}.`);
}
