// The public names. ../ledger.d.ts describes them.

export { parseAddress } from "./address.js";
export { Client } from "./client.js";
export {
  FailedError, LedgerError, NotFoundError, OutcomeUnknownError, PrunedError, RefusedError,
  TooOldError, UnavailableError, VerificationError,
} from "./errors.js";
export { parseJson, stringifyJson } from "./json.js";
export { Wallet } from "./wallet.js";
