// HTTP requests to one node.

import { isBytes, toBytes, toHex } from "./bytes.js";
import { LedgerError, errorFrom, fault } from "./errors.js";
import { parseJson } from "./json.js";
import { builtIn, unsupported } from "./runtime.js";

export const RETRY_MS = 100;

/** In a page, a path such as `/api` is on the page's own origin. */
export function parseUrl(text) {
  const typed = String(text).trim();
  const isPath = /^\.{0,2}\//.test(typed);
  try {
    const whole = isPath || typed.includes("://") ? typed : `http://${typed}`;
    const url = isPath ? new URL(whole, globalThis.location?.href) : new URL(whole);
    const extra = url.username || url.password || url.search || url.hash;
    if (/^https?:$/.test(url.protocol) && !extra && text) return url.href.replace(/\/+$/, "");
  } catch {}
  throw new LedgerError(`"${text}" is not a node's URL, such as http://127.0.0.1:26657`);
}

/** What is null or undefined is left out, and an array repeats its name. */
function queryString(params) {
  const encode = (value) =>
    Array.from(toBytes(isBytes(value) ? value : String(value)), (byte) => {
      const character = String.fromCharCode(byte);
      return /[\w.~-]/.test(character) ? character : `%${toHex([byte])}`;
    }).join("");
  const pairs = Object.entries(params).flatMap(([name, value]) =>
    [value ?? []].flat().map((each) => `${name}=${encode(each)}`),
  );
  return pairs.length ? `?${pairs.join("&")}` : "";
}

/** One call, tried on one node. It ends by the caller's signal, by its own timer, or by `close`. */
export class Attempt {
  #controller = new (builtIn("AbortController"))();
  #abort = () => this.#controller.abort();
  #timer;
  #caller;

  constructor(node, ms, signal) {
    this.node = node;
    this.#caller = signal;
    signal?.addEventListener("abort", this.#abort);
    this.allow(ms);
  }

  get signal() {
    return this.#controller.signal;
  }

  allow(ms) {
    clearTimeout(this.#timer);
    this.endsAt = Date.now() + ms;
    if (ms < 2 ** 31) this.#timer = setTimeout(this.#abort, ms);
  }

  close() {
    clearTimeout(this.#timer);
    this.#caller?.removeEventListener("abort", this.#abort);
    this.#abort();
  }

  /** GET, or POST if there is a body. Throws what the node answers other than 200. */
  async open(path, params = {}, body = undefined) {
    const { url, token, chain } = this.node;
    const headers = token && body ? { Authorization: `Bearer ${token}` } : {};
    const options = { method: body ? "POST" : "GET", headers, body, signal: this.signal };
    const response = await sendRequest(url + path + queryString(params), options);
    await chain.observe(this.node, response.headers.get("Ledger-Genesis"));
    if (response.ok) return response;
    const detail = (await response.json().catch(() => null))?.error;
    if (typeof detail?.message !== "string") {
      if (response.status !== 413) throw fault(`something else answered ${response.status}`);
      throw new LedgerError("a proxy before the node refuses so large a request", "too_large");
    }
    const error = errorFrom(detail);
    if (response.status === 429 || response.status === 503) {
      error.retryMs = Math.max(1000 * response.headers.get("Retry-After") || 0, RETRY_MS);
    }
    throw error;
  }

  async fetch(path, params, body) {
    return parseJson(await (await this.open(path, params, body)).text());
  }

  /** Anything but our own errors comes of a failed connection, or of an answer of another shape. */
  explain(error) {
    if (error instanceof LedgerError) return error;
    if (this.signal.aborted) return fault("no answer in time");
    const cause = error.cause?.code ?? error.message;
    const problem = fault(`no answer of a Ledger node (${cause})${corsHint(this.node.url)}`);
    return Object.assign(problem, { unsent: error.cause?.code === "ECONNREFUSED" });
  }
}

/** `fetch` rejects in the same way for a bad request as for a bad network. This tells which. */
async function sendRequest(address, given) {
  const [fetch, { Request }] = [builtIn("fetch"), globalThis];
  // Some edge runtimes have no cache, and refuse the option.
  const uncached = Request && "cache" in Request.prototype && { cache: "no-store" };
  const options = { ...given, ...uncached, redirect: "manual" };
  try {
    return await fetch(address, options);
  } catch (error) {
    try {
      if (Request) new Request(address, options);
    } catch (local) {
      throw unsupported(`the fetch of this runtime cannot make the request: ${local.message}`);
    }
    throw error;
  }
}

/** A browser does not say whether the node was down or only kept this page out. */
function corsHint(url) {
  const origin = globalThis.location?.origin;
  if (!origin || origin === new URL(url).origin) return "";
  return `. If it is running, its api.cors_origins must list ${origin}`;
}
