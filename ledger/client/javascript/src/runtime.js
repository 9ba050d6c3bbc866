// What the client needs of the JavaScript runtime. If something is missing, no node is to blame.

import { LedgerError } from "./errors.js";

export const unsupported = (message) => new LedgerError(message, "unsupported");

/** A global such as `fetch`. It is looked up on each use, so that a polyfill may come late. */
export function builtIn(name) {
  if (globalThis[name]) return globalThis[name];
  throw unsupported(`this JavaScript runtime has no ${name}: add a polyfill for it`);
}

/** Older runtimes, and their polyfills, have neither `throwIfAborted` nor `reason`. */
export function throwIfAborted(signal) {
  if (!signal?.aborted) return;
  throw signal.reason ?? Object.assign(new Error("the call was aborted"), { name: "AbortError" });
}

/** Resolves after `ms`, or rejects when the signal aborts. */
export async function sleep(ms, signal) {
  throwIfAborted(signal);
  await new Promise((resolve) => {
    const wake = () => (clearTimeout(timer), signal?.removeEventListener("abort", wake), resolve());
    const timer = setTimeout(wake, ms);
    signal?.addEventListener("abort", wake);
  });
  throwIfAborted(signal);
}
