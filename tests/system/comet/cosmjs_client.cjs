// Drives a node through CosmJS: `node cosmjs_client.cjs HOST:PORT`, on a new chain of four
// validators that runs the bundled kvstore.
const assert = require("node:assert/strict");
const { connectComet, isComet38Client } = require("@cosmjs/tendermint-rpc");

const bytes = (text) => new TextEncoder().encode(text);
const firstEvent = (stream) =>
  new Promise((next, error) => stream.take(1).subscribe({ next, error }));

async function callEverything(client, key) {
  assert.ok(isComet38Client(client));
  assert.equal(await client.health(), null);

  const tx = bytes(`${key}=value`);
  const { hash, height, checkTx, txResult } = await client.broadcastTxCommit({ tx });
  assert.deepEqual([checkTx.code, txResult.code], [0, 0]);
  assert.notEqual((await client.broadcastTxSync({ tx: bytes("no separator") })).code, 0);

  const answer = await client.abciQuery({ path: "/kv", data: bytes(key) });
  assert.deepEqual(answer.value, bytes("value"));
  assert.ok((await client.abciInfo()).lastBlockHeight >= height);
  assert.ok((await client.status()).syncInfo.latestBlockHeight >= height);

  const found = await client.tx({ hash });
  assert.deepEqual([found.tx, found.height], [tx, height]);
  const byHash = await client.txSearch({ query: `tx.hash='${Buffer.from(hash).toString("hex")}'` });
  assert.deepEqual(byHash, { totalCount: 1, txs: [found] });
  const byHeight = await client.txSearchAll({ query: `tx.height=${height}` });
  assert.deepEqual(byHeight.txs[found.index], found);

  const { block, blockId } = await client.block(height);
  assert.deepEqual(block.txs[found.index], tx);
  assert.deepEqual((await client.blockResults(height)).results[found.index], found.result);
  const [meta] = (await client.blockchain(1, height)).blockMetas;
  assert.deepEqual([meta.blockId, meta.header], [blockId, block.header]);

  const genesis = await client.genesis();
  const { validators } = await client.validatorsAll();
  assert.equal(genesis.chainId, block.header.chainId);
  assert.equal(validators.length, 4);
  const keyOf = (validator) => validator.pubkey;
  assert.deepEqual(validators.map(keyOf), genesis.validators.map(keyOf));
  assert.equal((await client.numUnconfirmedTxs()).total, 0);
}

async function subscribe(client) {
  const events = [
    client.subscribeNewBlock().filter((block) => block.txs.length > 0),
    client.subscribeNewBlockHeader(),
    client.subscribeTx(),
  ];
  const firsts = Promise.all(events.map(firstEvent));
  const tx = bytes("subscribed=yes");
  const { hash } = await client.broadcastTxAsync({ tx });
  const [block, header, txEvent] = await firsts;
  assert.deepEqual([txEvent.tx, txEvent.hash, txEvent.result.code], [tx, hash, 0]);
  assert.deepEqual([block.txs, block.header.height], [[tx], txEvent.height]);
  assert.deepEqual(header, (await client.block(header.height)).block.header);
}

async function main(address) {
  await callEverything(await connectComet(`http://${address}`), "by-http");
  const socket = await connectComet(`ws://${address}`);
  await callEverything(socket, "by-websocket");
  await subscribe(socket);
  // CosmJS reconnects a WebSocket even after `disconnect`, so the process would never end.
  process.stdout.write("all calls answered\n", () => process.exit(0));
}

main(process.argv[2]).catch((error) => {
  console.error(error);
  process.exit(1);
});
