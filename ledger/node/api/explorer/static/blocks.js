// Blocks: a page of them, one in detail, and the tiles that the overview shows.

import { LedgerError } from "../ledger.js";
import { txList } from "./decoded.js";
import { h } from "./dom.js";
import { age, count, integer, shortened, text } from "./format.js";
import {
  badge, blockLink, card, facts, heading, href, identifier, message, note, pager, prunedNote,
  when,
} from "./parts.js";

const BLOCKS_PER_PAGE = 20;
const TXS_PER_PAGE = 25;
// The node holds a request for a header until it is certified; the page does not wait that long.
const CERTIFICATE_TIMEOUT_MS = 2000;

const PATHS = {
  fast: {
    tone: "accent",
    label: "Fast path",
    story: ({ validators: { length }, t_a: ta }) =>
      `A leader proposed it and at least ${length - ta} of ${count(length, "validator")} ` +
      "confirmed it, with no timer to wait for.",
  },
  subset: {
    tone: "warn",
    label: "Common subset",
    story: () =>
      "The fast path was abandoned or is turned off, so the validators ran block agreement and " +
      "then the common subset, which need no single leader.",
  },
};

export function blockTile(block, node) {
  const { height, path, time, tx_count: txCount } = block;
  return h(
    `li.${PATHS[path].tone}`,
    { "data-key": height },
    h(
      "a",
      { href: href(`block/${height}`) },
      h("strong", integer(height)),
      h("span.path", PATHS[path].label),
      h("span", count(txCount, "tx")),
      age(time, node),
    ),
  );
}

function pathBadge({ path }) {
  return badge(PATHS[path].tone, PATHS[path].label);
}

export async function blocksPage({ node, reader, params }) {
  const top = Math.min(positive(params.get("from")) ?? Infinity, node.height);
  const blocks = await reader.blocksDownFrom(top, BLOCKS_PER_PAGE);
  const [newer, older] = [top + BLOCKS_PER_PAGE, top - BLOCKS_PER_PAGE];
  const hasOlder = older >= node.first_height;
  const links = pager(
    "Pages",
    ["← Newer", top < node.height && href("blocks", newer < node.height ? { from: newer } : {})],
    ["Older →", hasOlder && href("blocks", { from: older })],
  );
  return [
    heading("Blocks", links),
    h(
      "section.card",
      h("ol.rows.blocks", blocks.map((block) => blockRow(block, node))),
      node.height < node.initial_height && note("There are no blocks yet."),
      !hasOlder && prunedNote(node, "Blocks"),
    ),
  ];
}

function blockRow(block, node) {
  return h(
    `li.${PATHS[block.path].tone}`,
    { "data-key": block.height },
    h("strong", blockLink(block.height)),
    pathBadge(block),
    h("span.wide-only.mono.muted", shortened(block.hash)),
    h("span.right.tx-count", count(block.tx_count, "tx")),
    h("span.right.muted", age(block.time, node)),
  );
}

export async function blockPage({ node, reader, params, subject }) {
  if (Number(subject) < node.initial_height) return genesisMessage(node);
  const page = positive(params.get("page")) ?? 1;
  const range = { offset: (page - 1) * TXS_PER_PAGE, limit: TXS_PER_PAGE, body: true };
  const block = await reader.get("block", [subject], range, {
    holds: ({ height }) => subject !== "latest" || height >= node.height,
  });
  const { height } = block;
  const neighbours = pager(
    "Neighbouring blocks",
    ["← Previous", height > node.initial_height && href(`block/${height - 1}`)],
    ["Next →", height < node.height && href(`block/${height + 1}`)],
  );
  const epochs = await reader.epochs(height > node.height);
  const committee = epochs.findLast((each) => each.first_height <= height);
  const signedBy = await signers(height, committee, reader);
  return [
    heading(`Block ${integer(height)}`, pathBadge(block), neighbours),
    h("section.card", blockFacts(block, node, committee, signedBy)),
    transactionsCard(block, page, node),
  ];
}

function genesisMessage(node) {
  const height = integer(node.initial_height - 1);
  const state = `Height ${height} is the state before the first block.`;
  const link = h("a", { href: "v1/genesis" }, "The genesis file");
  const hash = [link, " has the hash ", identifier(node.genesis_hash), "."];
  return message("Genesis", state, hash);
}

async function signers(height, committee, reader) {
  try {
    const header = await reader.get("header", [height], {}, {
      timeoutMs: CERTIFICATE_TIMEOUT_MS,
    });
    const seats = header.signatures.map((each) => each.signer);
    return [names(seats, committee), h("p.muted.aside", quorumSentence(committee))];
  } catch (error) {
    if (!(error instanceof LedgerError)) throw error;
    return h("span.muted", "The node has given no certificate yet.");
  }
}

function quorumSentence({ protocol, t_s: ts, validators: { length: n } }) {
  const t = ["t", h("sub", "s")];
  const [needed, formula] = protocol < 2 ? [ts + 1, [t, " + 1"]] : [n - ts, ["n − ", t]];
  const opening = `In protocol ${protocol}, a result is certified by `;
  return [opening, formula, ` = ${needed} of ${count(n, "validator")}.`];
}

function contributors(seats, committee) {
  const words = "That is enough, so the rest were not waited for.";
  const isPartial = seats.length < committee.validators.length;
  return [names(seats, committee), isPartial && h("p.muted.aside", words)];
}

function names(seats, { validators }) {
  const named = validators.filter(({ seat }) => seats.includes(seat));
  return h("span.chips", named.map(({ name }) => h("span.chip", text(name))));
}

function blockFacts(block, node, committee, signedBy) {
  return facts(
    ["Time", when(block.time, node)],
    ["How it was decided", PATHS[block.path].story(committee)],
    ["Contributors", contributors(block.contributors, committee)],
    ["Result signed by", signedBy],
    node.epoch > 0 && ["Epoch", h("a", { href: href("validators") }, integer(committee.epoch))],
    ["Hash", identifier(block.hash)],
    ["Previous hash", block.previous_hash ? identifier(block.previous_hash) : "Pruned"],
    ["App hash", block.app_hash ? identifier(block.app_hash) : h("span.muted", "empty")],
  );
}

function transactionsCard({ height, receipts, tx_count: total, time }, page, node) {
  const last = Math.max(Math.ceil(total / TXS_PER_PAGE), 1);
  const to = (number) => href(`block/${height}`, { page: number });
  const links = pager(
    "Pages",
    ["First", page > 1 && to(1)],
    ["← Back", page > 1 && to(Math.min(page - 1, last))],
    ["More →", page < last && to(page + 1)],
    ["Last", page < last && to(last)],
  );
  const paged = last > 1 || page > 1;
  const position = paged ? ` · page ${integer(page)} of ${integer(last)}` : "";
  const nothing = note(total ? "The block has no such page." : "This block is empty.");
  const title = count(total, "transaction") + position;
  const timed = receipts.map((each) => ({ time, ...each }));
  return card(title, paged && links, receipts.length ? txList(timed, node) : nothing);
}

function positive(digits) {
  return /^[1-9]\d{0,13}$/.test(digits) ? Number(digits) : null;
}
