// The front page: what the node is doing, the newest blocks and transactions, and the validators.

import { blockTile } from "./blocks.js";
import { charts } from "./charts.js";
import { isUpgrade } from "./committee.js";
import { condition } from "./condition.js";
import { txList } from "./decoded.js";
import { h } from "./dom.js";
import { age, integer, text } from "./format.js";
import { card, figures, href, note, orExcuse } from "./parts.js";
import { toleranceCard, validatorsCard } from "./validators.js";

const RECENT_BLOCKS = 8;
const RECENT_TXS = 8;

export async function overviewPage({ node, reader }) {
  const blocks = reader.blocksDownFrom(node.height, RECENT_BLOCKS);
  const [chain, transactions, trends] = await Promise.all([
    orExcuse(blocks.then((each) => chainOf(each, node))),
    orExcuse(recentTransactions(node, reader)),
    orExcuse(charts(node, reader)),
  ]);
  const all = (path, what) => h("a", { href: href(path) }, `All ${what} →`);
  const details = h("a", { href: href("validators") }, "See what it waits for →");
  const onlyUpgrades = node.changes.every((change) => isUpgrade(node, change));
  const pending = onlyUpgrades ? "An upgrade" : "A change of validators";
  return [
    hero(node),
    node.changes.length > 0 && h("div.card", note(`${pending} is pending. `, details)),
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
  return h(
    "section.hero",
    h("div", h("h1", text(node.chain_id)), condition(node)),
    figures(
      ["Height", integer(node.height)],
      node.state === "behind" && ["Network height", integer(node.network_height)],
      ["Last block", node.height >= node.initial_height ? age(node.block_time, node) : "none"],
      ["In the mempool", integer(node.mempool_txs)],
    ),
  );
}

function chainOf(blocks, node) {
  if (blocks.length === 0) {
    return h("div.card", note("No blocks yet. Submit a transaction, and it appears here."));
  }
  return h("ol.chain", blocks.map((block) => blockTile(block, node)));
}

async function recentTransactions(node, reader) {
  const receipts = await reader.getCurrent("search", [[]], { descending: true, limit: RECENT_TXS });
  return receipts.length ? txList(receipts, node) : note("This node holds none.");
}
