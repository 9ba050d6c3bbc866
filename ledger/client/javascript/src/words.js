// The English words of BIP-39, in which recovery phrases are written.

import { toBytes } from "./bytes.js";
import { hashOf } from "./crypto.js";
import { LedgerError, insist } from "./errors.js";
import { unsupported } from "./runtime.js";

const WORDS_SHA256 = "2f5eed53a4727b4bf8880d8f3f199efc90e58503646d9ff8eff3a2ed3b24dbda";

let knownWords;
let nodesWithWords;

/** The nodes to ask if the list is neither in this file nor installed beside it. */
export function takeWordsFrom(nodes) {
  nodesWithWords = nodes;
}

/** The list from the caller, or else from wherever it can be had. Any other list is refused. */
export async function englishWords(given) {
  if (!given) return (knownWords ??= await findWords());
  if (Array.isArray(given) && (await areEnglish(given))) return given;
  throw new LedgerError("wordlist must be an array of the 2,048 English words of BIP-39");
}

async function findWords() {
  try {
    // A node that serves this file puts the list in place of the import.
    return (await import("@scure/bip39/wordlists/english.js")).wordlist;
  } catch {
    return servedWords();
  }
}

async function servedWords() {
  const lacking = (cause) =>
    unsupported(
      `recovery phrases need the BIP-39 word list, and ${cause}. Install @scure/bip39, use the ` +
        "ledger.js that a node serves, or give the option `wordlist`",
    );
  if (!nodesWithWords) throw lacking("no Client has been made whose node could supply it");
  const read = async (attempt) => {
    const words = (await (await attempt.open("/bip39-english.txt")).text()).trim().split("\n");
    insist(await areEnglish(words), "it gave another list");
    return words;
  };
  return nodesWithWords.ask(read).catch((error) => {
    if (error.code === "unsupported") throw error;
    throw lacking(`no node supplied it (${error.message})`);
  });
}

const areEnglish = async (words) =>
  (await hashOf(toBytes(`${words.join("\n")}\n`))) === WORDS_SHA256;
