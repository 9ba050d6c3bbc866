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

async function drawPoll(topic) {
  const { choices } = parseJson((await client.query("/poll", topic)).value);
  const tally = async (choice) => Number((await client.query("/tally", `${topic}/${choice}`)).text);
  const counts = await Promise.all(choices.map(tally));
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
  const topic = location.hash.slice(1) || "lunch";
  const exists = (await client.query("/poll", topic)).value !== null;
  byId("polls").replaceChildren(...(exists ? [await drawPoll(topic)] : []));
}

async function follow() {
  const fromHeight = (await client.status()).height + 1;
  await draw();
  for await (const _ of client.events({ fromHeight })) await draw();
}

byId("ask").onsubmit = (event) => {
  event.preventDefault();
  const { topic, choices } = Object.fromEntries(new FormData(event.target));
  location.hash = topic;
  send("Ask", { topic, choices: choices.match(/[^\s,]+/g), minutes: 60 }).catch(report);
};
byId("address").textContent = `You vote as ${wallet.address}`;
follow().catch(report);
