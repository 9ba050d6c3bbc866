// Sends, looks up and searches through CosmJS, and prints the gas that each send took:
// `node stargate_client.cjs URL SECRET_KEY RECIPIENT BURST`, with an account that has sent nothing.
const assert = require("node:assert/strict");
const { setTimeout: sleep } = require("node:timers/promises");
const { DirectSecp256k1Wallet } = require("@cosmjs/proto-signing");
const { GasPrice, SigningStargateClient, coins } = require("@cosmjs/stargate");
const { TxRaw } = require("cosmjs-types/cosmos/tx/v1beta1/tx");

async function committed(client, hash) {
  let found;
  while (!(found = await client.getTx(hash))) await sleep(50);
  assert.equal(found.code, 0, found.rawLog);
  return found;
}

async function main(url, secret, toAddress, burst) {
  const wallet = await DirectSecp256k1Wallet.fromKey(Buffer.from(secret, "hex"));
  const [{ address }] = await wallet.getAccounts();
  const client = await SigningStargateClient.connectWithSigner(url, wallet, {
    gasPrice: GasPrice.fromString("0stake"),
    broadcastPollIntervalMs: 100,
  });
  const amount = coins(1, "stake");
  const before = await client.getBalance(address, "stake");
  const first = await client.sendTokens(address, toAddress, amount, "auto");
  const hashes = [first.transactionHash];

  const value = { fromAddress: address, toAddress, amount };
  const messages = [{ typeUrl: "/cosmos.bank.v1beta1.MsgSend", value }];
  const fee = { amount: [], gas: String(first.gasWanted) };
  const { accountNumber } = await client.getSequence(address);
  const chainId = await client.getChainId();
  for (let sequence = 1; sequence <= Number(burst); sequence++) {
    const tx = await client.sign(address, messages, fee, "", { accountNumber, sequence, chainId });
    hashes.push(await client.broadcastTxSync(TxRaw.encode(tx).finish()));
  }

  const sent = [];
  for (const hash of hashes) sent.push(await committed(client, hash));
  const found = await client.searchTx([{ key: "message.sender", value: address }]);
  assert.deepEqual(found.map((each) => each.hash), hashes);
  assert.deepEqual((await client.getBlock(first.height)).txs, [sent[0].tx]);
  const after = await client.getBalance(address, "stake");
  assert.equal(BigInt(before.amount) - BigInt(after.amount), BigInt(hashes.length));
  console.log(JSON.stringify(sent.map((each) => [Number(each.gasWanted), Number(each.gasUsed)])));
  client.disconnect();
}

main(...process.argv.slice(2));
