// HTTP requests to one node.

import { toBytes, toHex } from "./bytes.js";
import { LedgerError, errorFrom, fault } from "./errors.js";
import { parseJson } from "./json.js";

export const RETRY_MS = 100;

export function sleep(ms, signal) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const stop = () => (clearTimeout(timer), reject(signal.reason));
    const timer = setTimeout(() => (signal?.removeEventListener("abort", stop), resolve()), ms);
    signal?.addEventListener("abort", stop, { once: true });
  });
}

export function parseUrl(text) {
  const typed = String(text).trim();
  try {
    const url = new URL(typed.includes("://") ? typed : `http://${typed}`);
    const extra = url.username || url.password || url.search || url.hash;
    if (/^https?:$/.test(url.protocol) && !extra) return url.href.replace(/\/+$/, "");
  } catch {}
  throw new LedgerError(`"${text}" is not a node's URL, such as http://127.0.0.1:26657`);
}

/** What is null or undefined is left out, and an array repeats its name. */
function queryString(params) {
  const encode = (value) =>
    Array.from(value instanceof Uint8Array ? value : toBytes(String(value)), (byte) => {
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
  #controller = new AbortController();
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
    const { url, token } = this.node;
    const options = { method: body ? "POST" : "GET", body, signal: this.signal, redirect: "error" };
    const headers = token && body ? { Authorization: `Bearer ${token}` } : {};
    const address = url + path + queryString(params);
    const response = await fetch(address, { ...options, headers, cache: "no-store" });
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
    const problem = fault(`no answer of a Ledger node (${error.cause?.code ?? error.message})`);
    return Object.assign(problem, { unsent: error.cause?.code === "ECONNREFUSED" });
  }
}
