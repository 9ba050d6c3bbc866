// Maps the part of the URL after `#` to a page, so that every view can be linked to.
//
// A page is a function of `{node, reader, params, subject}`. It returns what to show, or a URL to
// go to instead, and is called again each time that the node's status has been read.

import { addressPage } from "./address.js";
import { blockPage, blocksPage } from "./blocks.js";
import { overviewPage } from "./overview.js";
import { message, problem } from "./parts.js";
import { isExplained } from "./reader.js";
import { referencePage } from "./reference.js";
import { searchPage } from "./search.js";
import { statePage } from "./state.js";
import { transactionPage } from "./transaction.js";
import { transactionsPage } from "./transactions.js";
import { validatorsPage } from "./validators.js";

const ROUTES = [
  [/^$/, overviewPage],
  [/^blocks$/, blocksPage],
  [/^block\/(\w+)$/, blockPage],
  [/^txs$/, transactionsPage],
  [/^tx\/(\w+)$/, transactionPage],
  [/^address\/(\w+)$/, addressPage],
  [/^state$/, statePage],
  [/^validators$/, validatorsPage],
  [/^api$/, referencePage],
  [/^search$/, searchPage],
];

export function currentRoute() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)(.*)$/);
  return { path, params: new URLSearchParams(query) };
}

export async function buildPage({ path, params }, node, reader) {
  const [pattern, page] = ROUTES.find(([each]) => each.test(path)) ?? [];
  if (!page) return message("No such page", "The link may have been cut short.");
  try {
    return await page({ node, reader, params, subject: path.match(pattern)[1] });
  } catch (error) {
    if (!isExplained(error)) throw error;
    return problem(error);
  }
}
