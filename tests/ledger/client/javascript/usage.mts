// Compiled, never run: what users write must pass, and their mistakes must not.

import { Client, FailedError, Wallet, parseJson } from "ledger-client";

const client = new Client(["127.0.0.1:26657"], { genesis: "{}", timeoutMs: 5000 });
const { wallet, phrase } = await Wallet.new();
const balance: bigint = await (await Wallet.restore(phrase)).balance(client);
await wallet.send(client, "Vote", { choice: "soup", weight: balance }, { wait: "accepted" });
const [last] = await client.search("voted.topic=lunch", { descending: true });
await wallet.history(client, { after: last }).catch((error) => {
  if (error instanceof FailedError) error.receipt.height.toFixed();
});
for await (const block of client.events()) block.receipts.map(({ code }) => code.toFixed());
const { next } = await client.scan("/tally", "lunch/", { limit: 10 });
(await client.scan("/tally", "lunch/", { after: next })).items.map(({ key }) => key.length);
(await wallet.simulate(client, "Vote", {})).code.toFixed();
new Client("node", { genesis: "{}", trust: (await client.epochs())[0].id });
for await (const { key } of client.items("/tally")) key.byteLength.toFixed();
client.watch(async () => (await Wallet.inBrowser()).wallet.address, { onError: console.log });

// @ts-expect-error: a value may be absent
parseJson((await client.query("/kv", "key")).value);
// @ts-expect-error: there is no such wait
await client.submit("a=b", { wait: "soon" });
