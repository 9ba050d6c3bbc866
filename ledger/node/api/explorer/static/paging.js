// Pages through a list that the node can read in both directions from any item.
//
// A page's URL has `after` or `before`, which names the item next to it, or neither for the first.

import { pager } from "./parts.js";

const ITEMS_PER_PAGE = 25;

/**
 * `read(from, isBackward, limit)` gives the items past the one that `from` names, nearest first.
 * `nameOf(item)` is that name, and `to(params)` a link. `labels` are for first, previous and next.
 */
export async function readPage(params, { read, nameOf, to, labels }) {
  const { items, hasPrevious, hasNext } = await readItems(params, read);
  const link = (side, item) => to({ [side]: nameOf(item) });
  const [first, previous, next] = labels;
  const links = pager(
    "Pages",
    [first, hasPrevious && to({})],
    [`← ${previous}`, hasPrevious && items.length > 0 && link("before", items[0])],
    [`${next} →`, hasNext && link("after", items.at(-1))],
  );
  return { items, hasPrevious, hasNext, links: (hasPrevious || hasNext) && links };
}

async function readItems(params, read) {
  // One more than is shown tells whether there is another page.
  const [after, before, limit] = [params.get("after"), params.get("before"), ITEMS_PER_PAGE + 1];
  const earlier = before ? await read(before, true, limit) : [];
  if (earlier.length === limit) {
    return { items: earlier.slice(0, -1).reverse(), hasPrevious: true, hasNext: true };
  }
  const found = await read(after || null, false, limit);
  const items = found.slice(0, ITEMS_PER_PAGE);
  return { items, hasPrevious: Boolean(after), hasNext: found.length === limit };
}
