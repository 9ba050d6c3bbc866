// The client against real nodes of the accounts application. A patched `fetch` plays the network.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import test from "node:test";

import {
  Client, FailedError, NotFoundError, OutcomeUnknownError, UnavailableError, Wallet,
} from "ledger-client";

const { NODES, TESTNET, DEAD_URL } = process.env;
const nodes = NODES.split(",");
const genesis = readFileSync(`${TESTNET}/genesis.json`);
const client = new Client(nodes, { genesis, timeoutMs: 200_000 });
const treasury = await Wallet.open(readFileSync(`${TESTNET}/wallets/treasury.json`));
const realFetch = fetch;

async function funded(amount) {
  const { wallet } = await Wallet.new();
  if (amount) await treasury.transfer(client, wallet.address, amount);
  return wallet;
}

const intercept = (t, handle) => t.mock.method(globalThis, "fetch", handle).mock;

test("a new wallet is paid, pays, and is restored from its phrase", async () => {
  const { wallet, phrase } = await Wallet.new();
  assert.equal(phrase.split(" ").length, 24);
  await treasury.transfer(client, wallet.address, 100n);
  const receipt = await (await Wallet.restore(phrase)).transfer(client, treasury.address, 30);
  assert.equal(await wallet.balance(client), 70n);
  const [newest, oldest] = await wallet.history(client);
  assert.equal(newest.hash, receipt.hash);
  assert.deepEqual(await wallet.history(client, { after: newest }), [oldest]);
  assert.equal((await client.block(receipt.height)).receipts[receipt.index].hash, receipt.hash);
});

test("sends made at once each count, in order", async () => {
  const [payer, payee] = [await funded(1000), await funded()];
  const sends = Array.from({ length: 30 }, () => payer.transfer(client, payee.address, 1));
  const receipts = await Promise.all(sends);
  const places = receipts.map(({ height, index }) => height * 1000 + index);
  assert.deepEqual(places, [...new Set(places)].sort((a, b) => a - b));
  assert.equal(await payee.balance(client), 30n);
});

test("a refusal and a failure say why, and hold up no later nonce", async () => {
  const payer = await funded(5);
  await assert.rejects(payer.send(client, "Nope", {}), { name: "RefusedError", resultCode: 20 });
  const failure = await payer.transfer(client, treasury.address, 2n ** 100n).catch((e) => e);
  assert.ok(failure instanceof FailedError);
  assert.match(failure.message, /insufficient funds/);
  const { decoded } = await new Client(client.node).receipt(failure.receipt.hash);
  assert.equal(decoded.message.amount, 2n ** 100n);
  await payer.transfer(client, treasury.address, 5);
  await assert.rejects(client.receipt("0".repeat(64)), NotFoundError);
});

test("any bytes can be a key, and a value of nearly the largest size goes unencoded", async (t) => {
  const network = intercept(t, realFetch);
  const [key, value] = [Uint8Array.of(255, 0, 43, 37, 32), new Uint8Array(700_000).fill(251)];
  await treasury.send(client, "SetKey", { key, value });
  const answer = await client.query("/kv", key);
  assert.deepEqual([answer.value, answer.text], [value, null]);
  const largest = Math.max(...network.calls.map((call) => call.arguments[1].body?.length ?? 0));
  assert.ok(largest > value.length && largest < 2 ** 20);
});

test("keys are listed page by page, both ways and verified", async () => {
  const [text, { wallet }] = [(words) => new TextEncoder().encode(words), await Wallet.new()];
  const prefix = `${wallet.address}/`;
  const set = (name) =>
    treasury.send(client, "SetKey", { key: text(prefix + name), value: text(name) });
  await Promise.all(["b", "é", "a"].map(set));
  const first = await client.scan("/kv", prefix, { limit: 2 });
  const last = await client.scan("/kv", prefix, { after: first.next });
  assert.deepEqual([...first.items, ...last.items].map((each) => each.text), ["a", "b", "é"]);
  assert.deepEqual([last.items[0].keyText, last.next], [`${prefix}é`, null]);
  assert.deepEqual((await client.scan("/kv", prefix, { cursor: first.cursor })).items, last.items);
  const all = [];
  for await (const { text } of client.items("/kv", prefix, { limit: 1 })) all.push(text);
  assert.deepEqual(all, ["a", "b", "é"]);
  const back = await client.scan("/kv", prefix, { reverse: true, after: `${prefix}é` });
  assert.deepEqual(back.items.map((each) => each.text), ["b", "a"]);
});

test("a dry run shows the result, and gives the node nothing to submit", async (t) => {
  const [payer, to] = [await funded(5), treasury.address];
  assert.deepEqual((await client.describe()).messages.Transfer.required, ["to", "amount"]);
  const network = intercept(t, realFetch);
  const tried = await payer.simulate(client, "Transfer", { to, amount: 5 });
  assert.deepEqual([tried.code, tried.events.at(-1).type], [0, "transfer"]);
  await assert.rejects(client.submit(network.calls.at(-1).arguments[1].body), /signature/);
  assert.match((await payer.simulate(client, "Transfer", { to, amount: 6 })).log, /insufficient/);
  assert.equal(await payer.balance(client), 5n);
});

test("after a lost answer the same send pays once, and `again` twice", async (t) => {
  const [payer, payee] = [await funded(10), await funded()];
  const hasty = new Client(nodes[0], { genesis, timeoutMs: 3000 });
  const network = intercept(t, async (url, options) => {
    const response = await realFetch(url, options);
    if (options.body) throw new TypeError("fetch failed");
    return response;
  });
  const unknown = await payer.transfer(hasty, payee.address, 1).catch((error) => error);
  assert.ok(unknown instanceof OutcomeUnknownError, unknown);
  network.restore();
  const receipt = await payer.transfer(client, payee.address, 1);
  assert.deepEqual([[receipt.hash], receipt.duplicate], [unknown.hashes, true]);
  assert.equal(await payee.balance(client), 1n);
  await payer.transfer(client, payee.address, 1, { again: true });
  assert.equal(await payee.balance(client), 2n);
});

for (const lookup of ["receipt", "waitFor"]) {
  test(`once ${lookup} has shown a success, the same send is a second payment`, async (t) => {
    const [payer, payee] = [await funded(10), await funded()];
    const stop = new AbortController();
    const network = intercept(t, async (url, options) => {
      if (!options.body) return realFetch(url, options);
      const [{ hash }] = (await (await realFetch(url, options)).json()).results;
      stop.abort(hash);
      throw hash;
    });
    const { signal } = stop;
    const hash = await payer.transfer(client, payee.address, 1, { signal }).catch((why) => why);
    network.restore();
    const other = new Client(client.node);
    while ((await other[lookup](hash)).status !== "committed");
    assert.notEqual((await payer.transfer(client, payee.address, 1)).hash, hash);
    assert.equal(await payee.balance(client), 2n);
  });
}

test("a dead, a busy and a lying node are passed over", async (t) => {
  await assert.rejects(new Client(DEAD_URL).submit("tx"), UnavailableError);
  intercept(t, async (url, options) => {
    const busy = { error: { code: "busy", message: "full" } };
    if (url.startsWith(nodes[0])) return Response.json(busy, { status: 429 });
    const answer = await (await realFetch(url, options)).json();
    return Response.json(url.startsWith(nodes[1]) ? { ...answer, value: btoa("1") } : answer);
  });
  const wary = new Client([DEAD_URL, ...nodes], { genesis, timeoutMs: 200_000 });
  assert.notEqual(await treasury.balance(wary), 1n);
  assert.equal(wary.node, nodes[2]);
  await assert.rejects(new Client(nodes[0], { retries: false }).status(), { code: "busy" });
});

test("a busy node is waited for, and a node that hangs only for the timeout", async (t) => {
  const busy = { error: { code: "busy", message: "full" } };
  const network = intercept(t, realFetch);
  network.mockImplementationOnce(async () => Response.json(busy, { status: 429 }));
  assert.equal((await new Client(nodes[0]).status()).n, nodes.length);
  network.mockImplementation(
    (_, { signal }) => new Promise((_, reject) => (signal.onabort = () => reject(signal.reason))),
  );
  await assert.rejects(new Client(nodes[0], { timeoutMs: 50 }).status(), /no answer in time/);
  const signal = AbortSignal.timeout(50);
  await assert.rejects(client.status({ signal }), { name: "TimeoutError" });
});

test("events come once and in order, though streams break off in mid-block", async (t) => {
  const last = (await treasury.transfer(client, treasury.address, 1)).height;
  let streams = 0;
  intercept(t, async (url, options) => {
    const response = await realFetch(url, options);
    if (!url.includes("/v1/events") || ++streams > 5) return response;
    let text = "";
    for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
      if ((text += chunk).split("data: ").length > 2 || text.includes(`id: ${last}\nevent`)) break;
    }
    return new Response(text.split("data: ", 2).join("data: ") + 'data: {"hei');
  });
  const heights = [];
  for await (const block of client.events({ fromHeight: 1 })) {
    heights.push(block.height);
    if (block.height === last) await treasury.transfer(client, treasury.address, 2);
    if (block.height > last) break;
  }
  assert.deepEqual(heights, Array.from({ length: last + 1 }, (_, index) => index + 1));
  assert.ok(streams > 1);
});

test("a stream ends by its signal, or says where to resume", async () => {
  const idle = client.events({ fromHeight: 10 ** 9, signal: AbortSignal.timeout(100) });
  await assert.rejects(idle.next(), { name: "TimeoutError" });
  const lost = new Client(DEAD_URL, { timeoutMs: 100 }).events({ fromHeight: 7 });
  await assert.rejects(lost.next(), /ECONNREFUSED.*Resume from height 7/);
});
