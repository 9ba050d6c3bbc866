// A page for ../poll.py. The end of docs/tutorial.md says how to run it.

// A link may choose the port, but never the host: whoever serves ledger.js can read the key.
const NODE = new URL("http://127.0.0.1:26657");
NODE.port = new URLSearchParams(location.search).get("port") ?? NODE.port;
const OFFLINE = `Cannot reach the node at ${NODE.host}.`;

const byId = (id) => document.getElementById(id);
const copyOf = (template) => byId(template).content.firstElementChild.cloneNode(true);
const say = (id, text) => byId(id).textContent !== text && (byId(id).textContent = text);

/** Try each second until it works, and meanwhile say what is wrong. */
async function eventually(attempt, trouble) {
  for (let tries = 0; ; tries++) {
    try {
      return await attempt(tries);
    } catch (error) {
      say("trouble", trouble ?? error.message);
      await new Promise((resolve) => setTimeout(resolve, 1000));
    }
  }
}

async function readGenesis() {
  const response = await fetch("genesis.json", { cache: "no-store" });
  if (response.ok) return response.text();
  throw new Error("Put the chain's genesis.json beside this page.");
}

// A browser remembers a failed import, so each try needs a URL of its own.
const load = (tries) => import(`${NODE}ledger.js?try=${tries}`);
const { Client, Wallet, parseJson } = await eventually(load, `${OFFLINE} Trying again…`);
// With the genesis, the client checks each answer against the validators' signatures.
const genesis = await eventually(readGenesis);
const client = await eventually(() => new Client(NODE, { genesis }));
// Any script on this origin can read the key. That will do for a poll, but not for money.
const { wallet } = await eventually(() => Wallet.inBrowser("poll"));

function explain(error) {
  if (error.code === "no_answer") return OFFLINE;
  if (error.code === "outcome_unknown") return "No answer yet. Trying again cannot count twice.";
  return `Sorry: ${error.receipt?.log ?? error.message}.`;
}

const underWay = new Set();

/** Resolves to whether it succeeded. While it is under way, a second click does nothing. */
async function send(type, fields) {
  const subject = `${type} ${fields.topic}`;
  if (underWay.has(subject)) return false;
  underWay.add(subject);
  say("news", "Sending…");
  try {
    const { height } = await wallet.send(client, type, fields);
    say("news", `Done, in block ${height}.`);
    return true;
  } catch (error) {
    say("news", explain(error));
    return false;
  } finally {
    underWay.delete(subject);
  }
}

/** By topic. Their elements are changed in place, so a new block takes no click or focus away. */
const views = new Map();

function addView(topic, choices) {
  const view = { choices, section: copyOf("poll"), rows: choices.map(() => copyOf("choice")) };
  view.section.querySelector("h2").textContent = topic;
  for (const [at, choice] of choices.entries()) {
    const button = view.rows[at].querySelector("button");
    button.textContent = choice;
    button.onclick = async () => {
      if (canVote(view) && (await send("Vote", { topic, choice }))) show(view, { mine: choice });
    };
  }
  view.section.append(...view.rows);
  byId("polls").append(view.section);
  views.set(topic, view);
  return view;
}

const isOpen = (view) => Date.now() < view.closesMs;
const canVote = (view) => isOpen(view) && !view.mine;

function show(view, news) {
  const { section, rows, choices, counts, mine, closesMs } = Object.assign(view, news);
  const minutes = Math.ceil((closesMs - Date.now()) / 60_000);
  const deadline = isOpen(view) ? `Closes in ${minutes} min.` : "Closed.";
  section.querySelector("small").textContent = mine ? `${deadline} You voted ${mine}.` : deadline;
  for (const [at, { children: [button, bar, count] }] of rows.entries()) {
    button.setAttribute("aria-pressed", choices[at] === mine);
    button.setAttribute("aria-disabled", !canVote(view));
    Object.assign(bar, { max: Math.max(...counts, 1), value: counts[at] });
    count.textContent = counts[at];
  }
}

async function refresh() {
  const [polls, tallies] = [new Map(), new Map()];
  for await (const { keyText, text } of client.items("/tally")) tallies.set(keyText, Number(text));
  for await (const { keyText: topic, text } of client.items("/poll")) {
    const { choices, closes_ms: closesMs } = parseJson(text);
    const counts = choices.map((choice) => tallies.get(`${topic}/${choice}`) ?? 0);
    const { text: mine } = await client.query("/vote", `${topic}/${wallet.address}`);
    polls.set(topic, { choices, closesMs, counts, mine });
  }
  // A reload of the application can take a poll away, or change its choices.
  for (const [topic, { choices, section }] of views) {
    if (`${polls.get(topic)?.choices}` === `${choices}`) continue;
    views.delete(topic);
    section.remove();
  }
  for (const [topic, poll] of polls) show(views.get(topic) ?? addView(topic, poll.choices), poll);
  say("trouble", "");
}

async function onError(error) {
  say("trouble", `${explain(error)} Trying again…`);
  // `ledger dev --reset` makes a new chain, with a new genesis.
  if (error.code !== "verification") return;
  if (genesis !== (await readGenesis().catch(() => genesis))) location.reload();
}

function problemWith(topic, choices) {
  const odd = [topic, ...choices].find((word) => !/^[a-z]{1,30}$/.test(word));
  if (odd !== undefined) return `“${odd}” is not one word of up to 30 letters from a to z.`;
  if (choices.length < 2 || choices.length > 10) return "Give from 2 to 10 choices.";
}

byId("ask").onsubmit = async (event) => {
  event.preventDefault();
  const typed = (name) => byId("ask").elements[name].value.trim().toLowerCase();
  const [topic, choices] = [typed("topic"), typed("choices").match(/[^\s,]+/g) ?? []];
  const problem = problemWith(topic, choices);
  if (problem) say("news", problem);
  else if (await send("Ask", { topic, choices, minutes: 60 })) byId("ask").reset();
};
byId("ask").querySelector("button").disabled = false;
say("address", `You vote as ${wallet.address}`);
setInterval(() => views.forEach((view) => show(view)), 1000); // deadlines pass without a block
client.watch(refresh, { onError });
