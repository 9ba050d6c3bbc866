// A page for ../poll.py. The end of docs/tutorial.md says how to run it.

const NODE = "http://127.0.0.1:26657";
const { Client, Wallet, parseJson } = await import(`${NODE}/ledger.js`);

// With the genesis, the client checks each answer against the validators' signatures.
const genesis = await (await fetch("genesis.json")).text();
const client = new Client(NODE, { genesis });

// Any script on this origin can read the phrase. That will do for a poll, but not for money.
localStorage.phrase ??= (await Wallet.new()).phrase;
const wallet = await Wallet.restore(localStorage.phrase);

const byId = (id) => document.getElementById(id);
const report = (error) => (byId("news").textContent = error.message);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children); // strings stay text
  return made;
}

async function send(type, fields) {
  byId("news").textContent = "Sending…";
  const { height } = await wallet.send(client, type, fields);
  byId("news").textContent = `Done, in block ${height}.`;
}

async function everything(path) {
  const found = new Map();
  let after;
  do {
    const { items, next } = await client.scan(path, "", { after });
    for (const { keyText, text } of items) found.set(keyText, parseJson(text));
    after = next;
  } while (after);
  return found;
}

function drawPoll(topic, choices, tallies) {
  const counts = choices.map((choice) => tallies.get(`${topic}/${choice}`) ?? 0);
  const row = (choice, at) =>
    element(
      "p",
      {},
      element("button", { onclick: () => send("Vote", { topic, choice }).catch(report) }, choice),
      element("progress", { value: counts[at], max: Math.max(...counts, 1) }),
      element("span", {}, counts[at]),
    );
  return element("section", {}, element("h2", {}, topic), ...choices.map(row));
}

async function draw() {
  const [polls, tallies] = [await everything("/poll"), await everything("/tally")];
  const drawn = [...polls].map(([topic, { choices }]) => drawPoll(topic, choices, tallies));
  byId("polls").replaceChildren(...drawn);
}

async function follow() {
  const fromHeight = (await client.status()).height + 1;
  await draw();
  for await (const _ of client.events({ fromHeight })) await draw();
}

byId("ask").onsubmit = (event) => {
  event.preventDefault();
  const { topic, choices } = Object.fromEntries(new FormData(event.target));
  send("Ask", { topic, choices: choices.match(/[^\s,]+/g), minutes: 60 }).catch(report);
};
byId("address").textContent = `You vote as ${wallet.address}`;
follow().catch(report);
