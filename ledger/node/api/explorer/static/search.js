// Finds the page for what was typed. A hash may be a transaction's or a block's, so both are tried.

import { text } from "./format.js";
import { href, message, prunedNote } from "./parts.js";
import { unless } from "./reader.js";

// Copying from a document or a chat brings spaces, line breaks and invisible marks along.
const STRAY = /[\s\p{Cf}]/gu;
const HEIGHT = /^#?(\d{1,18}|\d{1,3}(?:[,_]\d{3}){1,5})$/;
const HASH = /^(?:0x)?([0-9a-f]{64})$/;
const EVENT = /^\s*[^\s=]+\.[^\s=]+=/;
const ADDRESS_LIKE = /^ldg1[0-9a-z]*$/;

export async function searchPage({ node, reader, params }) {
  const typed = params.get("q") ?? "";
  const query = typed.normalize("NFKC").replace(STRAY, "").toLowerCase();
  const [height, hash] = [HEIGHT, HASH].map((pattern) => query.match(pattern)?.[1]);
  if (height) return redirect(`block/${BigInt(height.replace(/\D/g, ""))}`);
  if (ADDRESS_LIKE.test(query)) return redirect(`address/${query}`);
  if (hash) return findHash(hash, node, reader);
  if (EVENT.test(typed)) return redirect("txs", { event: typed.trim() });
  return message(
    "Nothing to look up",
    ["“", text(typed), "” is not a height, a hash, an address or an event."],
    "A hash has 64 hex digits, an address starts with ldg1, and an event is type.key=value.",
  );
}

async function findHash(hash, node, reader) {
  if (hash === node.genesis_hash) return redirect("block/0");
  if (await unless("not_found", reader.get("receipt", [hash]))) return redirect(`tx/${hash}`);
  const block = await unless("not_found", reader.get("block", [hash], { limit: 0 }));
  if (block) return redirect(`block/${block.height}`);
  return [
    message(
      "Not found",
      `This node knows no transaction or block with the hash ${hash}.`,
      "If one arrives, this page shows it.",
    ),
    prunedNote(node, "Blocks and transactions"),
  ];
}

function redirect(path, params) {
  return new URL(href(path, params), location.href);
}
