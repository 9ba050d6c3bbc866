// Runs the explorer: reads the node's status, draws the current page from it, and does so again.
//
// Polling, unlike a stream, costs the node the same however fast the chain grows, takes none of
// its subscribers' places, and has nothing to make up for after a lost connection.

import { LedgerError } from "../ledger.js";
import { nameOf } from "./condition.js";
import { h, show } from "./dom.js";
import { text } from "./format.js";
import { href, message } from "./parts.js";
import { Reader, connect, within } from "./reader.js";
import { buildPage, currentRoute } from "./router.js";
import { enterEntry, leaveEntry } from "./scrolling.js";

const POLL_INTERVAL_MS = 750;
const STATUS_TIMEOUT_MS = 5000;
const NOTICE_MS = 1500;
const LINK_LABELS = { live: "Live", paused: "Paused", lost: "Offline" };

const element = (id) => document.getElementById(id);

/** What is on the screen: the node's status, and the answers that went into the page. */
let drawn = { node: null, answers: new Map(), hasPage: false };
let client = connect();
let following = new AbortController();
let paused = false;
let noticeTimer;

/** Start over, dropping any reads under way. A paused or hidden page asks the node nothing. */
async function follow() {
  following.abort();
  following = new AbortController();
  const { signal } = following;
  if (paused) showLink("paused");
  while (!signal.aborted && !paused) {
    await refresh(signal).catch((error) => signal.aborted || showFailure(error));
    if (document.hidden) return;
    await new Promise((resolve) => setTimeout(resolve, POLL_INTERVAL_MS));
  }
}

async function refresh(signal) {
  try {
    await draw(await readNode(signal), signal);
    showLink("live");
  } catch (error) {
    if (!(error instanceof LedgerError)) throw error;
    showLink("lost");
    if (!drawn.node) throw error;
    await draw({ ...drawn.node, lost: true }, signal);
  }
}

async function readNode(signal) {
  const status = await within(STATUS_TIMEOUT_MS, signal, (soon) => client.status({ signal: soon }));
  if (!continues(status, drawn.node)) {
    client = connect();
    drawn = { ...drawn, node: null, answers: new Map() };
  }
  const known = drawn.node?.evidence ?? [];
  const changed = status.evidence_count !== known.length;
  const evidence = changed ? await client.evidence({ signal }) : known;
  return { ...status, evidence, lost: false };
}

/** A chain that was made anew, or reloaded by `ledger dev`, has other answers at the same URL. */
function continues(status, last) {
  if (status.genesis_hash !== last?.genesis_hash || last.lost) return false;
  if (status.height !== last.height) return status.height > last.height;
  return status.block_hash === last.block_hash && status.app_hash === last.app_hash;
}

async function draw(node, signal) {
  const route = currentRoute();
  const reader = new Reader(client, node, drawn.answers, signal);
  const content = await buildPage(route, node, reader);
  signal.throwIfAborted();
  if (content instanceof URL) return location.replace(content);
  showPage(route.path, content);
  // Whoever has just sent a form may go on typing in it.
  const isTyping = document.activeElement.matches("main input");
  if (enterEntry() && drawn.hasPage && !isTyping) element("page").focus({ preventScroll: true });
  drawn = { node, answers: reader.answers, hasPage: true };
  show(element("source"), "As told by ", nameOf(node), ", Ledger ", text(node.version), ".");
}

function showPage(path, content) {
  const page = element("page");
  show(page, h("div.stack", { "data-key": path }, content));
  page.removeAttribute("aria-busy");
  document.title = `${page.querySelector("h1").textContent} · Ledger`;
  for (const link of document.querySelectorAll(".top nav a")) {
    link.ariaCurrent = link.hash === href(path) ? "page" : null;
  }
}

function showFailure(error) {
  const offline = error instanceof LedgerError;
  const content = offline
    ? message("Waiting for the node", "This page loads as soon as the node answers.")
    : message("The explorer failed to draw this page", text(String(error)));
  showPage(currentRoute().path, content);
  if (!offline) reportError(error);
}

function showLink(state) {
  document.body.dataset.link = state;
  show(element("live"), LINK_LABELS[state]);
  const warning = "The connection to the node is lost, so this may be out of date. Trying again…";
  show(element("lost"), state === "lost" && warning);
}

async function copy(value) {
  // The clipboard's own interface exists only on https:// and localhost.
  const byCommand = () => {
    const fill = (event) => {
      event.clipboardData.setData("text/plain", value);
      event.preventDefault();
    };
    addEventListener("copy", fill);
    const done = document.execCommand("copy");
    removeEventListener("copy", fill);
    return done;
  };
  const byClipboard = () => navigator.clipboard.writeText(value).then(() => true, byCommand);
  const copied = navigator.clipboard ? await byClipboard() : byCommand();
  show(element("notice"), copied ? "Copied" : "The browser does not allow copying");
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => show(element("notice")), NOTICE_MS);
}

function navigated() {
  leaveEntry();
  paused = false;
  element("page").setAttribute("aria-busy", "true");
  follow();
}

element("search").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = href("search", { q: element("query").value });
  element("query").select();
});
// Built elements carry no listeners, so these two listen for all of them.
element("page").addEventListener("submit", (event) => {
  event.preventDefault();
  const given = [...new FormData(event.target)].filter(([, value]) => value);
  location.hash = href(event.target.dataset.page, Object.fromEntries(given));
});
element("page").addEventListener("click", ({ target }) => {
  const button = target.closest("[data-copy]");
  if (button) copy(button.dataset.copy);
});
element("live").addEventListener("click", () => {
  paused = !paused;
  follow();
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input")) return;
  if (event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  element("query").focus();
  element("query").select();
});
addEventListener("hashchange", navigated);
document.addEventListener("visibilitychange", () => document.hidden || follow());
follow();
