// Verifying across real changes of validators, which the test that runs this makes meanwhile.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import test from "node:test";

import { Client, VerificationError, Wallet } from "ledger-client";

const { NODE, TESTNET } = process.env;
const genesis = readFileSync(`${TESTNET}/genesis.json`);
const connect = (options) => new Client(NODE, { genesis, timeoutMs: 200_000, ...options });
const treasury = await Wallet.open(readFileSync(`${TESTNET}/wallets/treasury.json`));
const { wallet: payee } = await Wallet.new();
const receipts = [];

test("a client pays, and another follows the blocks, right through two changes", async () => {
  const [client, stream] = [connect(), connect().events({ fromHeight: 1 })];
  for (let epoch = 0; epoch < 2; ) {
    ({ epoch } = await client.status());
    const receipt = await treasury.transfer(client, payee.address, 1);
    receipts.push(receipt);
    assert.equal(await payee.balance(client), BigInt(receipts.length));
    let block;
    do block = (await stream.next()).value;
    while (block.height < receipt.height);
    assert.equal(block.receipts[receipt.index].hash, receipt.hash);
  }
  await stream.return();
});

test("a new client gets from the genesis to the present, and marks what is old", async () => {
  const client = connect();
  const { items } = await client.scan("/balance", payee.address);
  assert.equal(items[0].text, `${receipts.length}`);
  assert.deepEqual(await client.epochs(), await new Client(NODE).epochs());
  const seats = (await client.epochs()).map((each) => each.validators.map(({ seat }) => seat));
  assert.deepEqual(seats, [[0, 1, 2], [1, 2, 3], [2, 3]]);
  assert.equal((await client.receipt(receipts[0].hash)).epoch_ended, true);
  assert.equal((await client.receipt(receipts.at(-1).hash)).epoch_ended, undefined);
});

test("a trusted epoch must be in the node's history", async () => {
  const { id } = (await connect().epochs()).at(-1);
  assert.equal(await payee.balance(connect({ trust: id })), BigInt(receipts.length));
  await assert.rejects(payee.balance(connect({ trust: "0".repeat(64) })), VerificationError);
});

test("a node that hides a change is not believed", async (t) => {
  const realFetch = fetch;
  t.mock.method(globalThis, "fetch", async (url, options) =>
    url.includes("/v1/epochs") ? Response.json({ latest: 0, epochs: [] }) : realFetch(url, options),
  );
  await assert.rejects(payee.balance(connect()), /not certified/);
});
