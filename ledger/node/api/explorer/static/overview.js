// The front page: what the node is doing, the newest blocks and transactions, and the validators.

import { blockTile } from "./blocks.js";
import { charts } from "./charts.js";
import { txList } from "./decoded.js";
import { h } from "./dom.js";
import { age, integer, text } from "./format.js";
import { badge, card, figures, href, note, orExcuse, sentence } from "./parts.js";
import { toleranceCard, validatorsCard } from "./validators.js";

const RECENT_BLOCKS = 8;
const RECENT_TXS = 8;

// A tone, a label and a reason. Where there is no reason here, the node gives it.
const STATES = {
  idle: ["good", "Idle", "Nothing is waiting. The next block comes with the next transaction."],
  active: ["good", "Committing", "The validators are deciding the next block."],
  following: ["good", "Following", "An observer cannot tell an idle network from a stalled one."],
  lost: ["plain", "Unknown", "The node does not answer."],
  starting: ["warn", "Starting"],
  behind: ["warn", "Catching up"],
  short_of_peers: ["bad", "Short of peers"],
  stalled: ["bad", "Stalled"],
  halted: ["bad", "Halted"],
};

export async function overviewPage({ node, reader }) {
  const blocks = reader.blocksDownFrom(node.height, RECENT_BLOCKS);
  const [chain, transactions, trends] = await Promise.all([
    orExcuse(blocks.then((each) => chainOf(each, node))),
    orExcuse(blocks.then((each) => recentTransactions(each, node, reader))),
    orExcuse(charts(node, reader)),
  ]);
  const all = (path, what) => h("a", { href: href(path) }, `All ${what} →`);
  const details = h("a", { href: href("validators") }, "See what it waits for →");
  return [
    hero(node),
    node.changes.length > 0 && h("div.card", note("A change of validators is pending. ", details)),
    h(
      "section.latest",
      h("div.card-head", h("h2", "Latest blocks"), all("blocks", "blocks")),
      chain,
    ),
    trends,
    h(
      "div.columns",
      card("Latest transactions", all("txs", "transactions"), transactions),
      h("div.stack", toleranceCard(node), validatorsCard(node)),
    ),
  ];
}

function hero(node) {
  const [tone, label, reason = sentence(node.waiting_for)] = STATES[stateOf(node)];
  return h(
    "section.hero",
    h("div", h("h1", text(node.chain_id)), h("p.state", badge(tone, label), h("span", reason))),
    figures(
      ["Height", integer(node.height)],
      node.state === "behind" && ["Network height", integer(node.network_height)],
      ["Last block", node.height ? age(node.block_time, node) : "none"],
      ["In the mempool", integer(node.mempool_txs)],
    ),
  );
}

function stateOf(node) {
  if (node.lost) return "lost";
  return node.name === null && node.state === "idle" ? "following" : node.state;
}

function chainOf(blocks, node) {
  if (blocks.length === 0) {
    return h("div.card", note("No blocks yet. Submit a transaction, and it appears here."));
  }
  return h("ol.chain", blocks.map((block) => blockTile(block, node)));
}

async function recentTransactions(blocks, node, reader) {
  const receipts = await reader.lastReceipts(blocks, RECENT_TXS);
  return receipts.length ? txList(receipts, node) : note("None in the latest blocks.");
}
