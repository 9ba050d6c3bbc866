// What differs between the places where JavaScript runs. No node is needed.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import test from "node:test";
import { runInNewContext } from "node:vm";

import * as ledger from "ledger-client";

const { Client, Wallet, parseJson, stringifyJson } = ledger;
const vectors = parseJson(readFileSync(process.env.VECTORS));
const { file: genesis, hash: genesisHash } = vectors.geneses.kvstore;
const { answers } = vectors.answers.find(({ name }) => name === "an empty value");
const serve = (t) =>
  t.mock.method(globalThis, "fetch", async (url) => Response.json(answers[new URL(url).pathname]));

function replace(t, owner, name, value) {
  const before = Object.getOwnPropertyDescriptor(owner, name);
  Object.defineProperty(owner, name, { value, configurable: true });
  t.after(() => (before ? Object.defineProperty(owner, name, before) : delete owner[name]));
}

test("bytes of another realm are bytes, as are the encoder's under jsdom", async (t) => {
  const network = serve(t).mock;
  const Foreign = runInNewContext("Uint8Array");
  const { encode } = TextEncoder.prototype;
  t.mock.method(TextEncoder.prototype, "encode", function (text) {
    return Foreign.from(encode.call(this, text));
  });
  const client = new Client(undefined, { genesis: Foreign.from(Buffer.from(genesis)) });
  for (const key of ["a", Foreign.of(97), Foreign.of(97).buffer, Foreign.of(0, 97).subarray(1)]) {
    assert.equal((await client.query("/kv", key)).text, "");
    assert.match(network.calls.at(-1).arguments[0], /data=a&/);
  }
  assert.equal(stringifyJson([Foreign.of(251), Foreign.of(251).buffer]), '["-w==","-w=="]');
});

test("errors keep their names when a minifier renames the classes", (t) => {
  const kinds = Object.entries(ledger).filter(([name]) => name.endsWith("Error"));
  for (const [, kind] of kinds) replace(t, kind, "name", "e");
  for (const [name, kind] of kinds) assert.equal(new kind({}).name, name);
  assert.equal(new (class Mine extends ledger.LedgerError {})("").name, "Mine");
});

const noEd25519 = async () => Promise.reject(new DOMException("unknown", "NotSupportedError"));
for (const [lacking, owner, name, value] of [
  ["fetch", globalThis, "fetch"],
  ["TextDecoder", globalThis, "TextDecoder"],
  ["WebCrypto", globalThis, "crypto"],
  ["Ed25519", crypto.subtle, "importKey", noEd25519],
]) {
  test(`a runtime without ${lacking} is told so, and no node is blamed`, async (t) => {
    if (name !== "fetch") serve(t);
    replace(t, owner, name, value);
    const error = await new Client(undefined, { genesis }).query("/kv", "a").catch((e) => e);
    assert.deepEqual([error.code, error.message.includes(lacking)], ["unsupported", true]);
  });
}

test("a request that fetch cannot make is no unknown outcome", async (t) => {
  replace(t, globalThis, "AbortController", class { signal = {}; abort() {} });
  await assert.rejects(new Client("127.0.0.1:1").submit("tx"), { code: "unsupported" });
});

test("a bad argument is the caller's, and reaches no node", async (t) => {
  const [network, client] = [serve(t).mock, new Client()];
  for (const call of [
    () => client.query(undefined),
    () => client.query("/kv", 7),
    () => client.query("/kv", "a", { minHeight: "high" }),
    () => client.scan("/kv", "", { cursor: "YQ==" }),
    () => client.scan("/kv", "", { cursor: "61", after: "a" }),
    () => client.search("a.b=c", { after: "3:1" }),
    () => client.block(1, { offset: -1 }),
    () => Wallet.restore(null),
    () => Wallet.new({ wordlist: ["only", "these"] }),
  ]) {
    await assert.rejects(call(), { name: "LedgerError", code: "bad_request" }, String(call));
  }
  assert.equal(network.callCount(), 0);
  assert.equal((await client.query("/kv", "a", { minHeight: 1n })).text, "");
});

test("options and URLs in the forms that pages have them", async (t) => {
  const options = { genesis: Uint8Array.from(Buffer.from(genesis)).buffer, trust: null };
  assert.equal((await new Client(undefined, options).chain()).genesisHash, genesisHash);
  for (const url of ["/api", null]) assert.throws(() => new Client(url), /not a node's URL/);
  replace(t, globalThis, "location", new URL("https://shop.example/cart/index.html"));
  assert.equal(new Client("/api").node, "https://shop.example/api");
  assert.equal(new Client("./api/").node, "https://shop.example/cart/api");
  assert.equal(new Client("node:1").node, "http://node:1");
});

test("a watch gathers the blocks that come during a refresh into one more", async (t) => {
  let stream;
  const push = (text) => stream.enqueue(new TextEncoder().encode(text));
  t.mock.method(globalThis, "fetch", async (_, { signal }) => {
    signal.onabort = () => stream.error(signal.reason);
    return new Response(new ReadableStream({ start: (controller) => (stream = controller) }));
  });
  const [stop, settle] = [new AbortController(), () => new Promise((r) => setTimeout(r, 20))];
  let refreshes = 0;
  const refresh = async () => {
    if (++refreshes === 1) for (let block = 0; block < 50; block++) push("event: block\n\n");
    await settle();
    if (refreshes === 2) settle().then(() => stop.abort());
  };
  await new Client().watch(refresh, { signal: stop.signal });
  assert.equal(refreshes, 2);
});
