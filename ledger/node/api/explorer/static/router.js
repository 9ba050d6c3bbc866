// Maps the part of the URL after `#` to a page, so that every view can be linked to.
//
// A page is a function of `{node, reader, params, subject}`. It returns what to show, or a URL to
// go to instead, and is called again each time that the node's status has been read.

import { addressPage } from "./address.js";
import { NodeError } from "./api.js";
import { blockPage, blocksPage } from "./blocks.js";
import { overviewPage } from "./overview.js";
import { message, problem } from "./parts.js";
import { searchPage } from "./search.js";
import { transactionPage } from "./transaction.js";
import { validatorsPage } from "./validators.js";

// A subject becomes part of an API path, so it may hold only letters and digits.
const ROUTES = [
  [/^$/, overviewPage],
  [/^blocks$/, blocksPage],
  [/^block\/(\w+)$/, blockPage],
  [/^tx\/(\w+)$/, transactionPage],
  [/^address\/(\w+)$/, addressPage],
  [/^validators$/, validatorsPage],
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
    if (!(error instanceof NodeError)) throw error;
    return problem(error);
  }
}
