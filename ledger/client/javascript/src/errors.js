// The errors that the client throws. ../ledger.d.ts says what each means.

export class LedgerError extends Error {
  constructor(message, code = "bad_request") {
    super(message);
    this.name = ERROR_NAMES.get(new.target) ?? new.target.name;
    this.code = code;
  }
}

export class RefusedError extends LedgerError {
  constructor(message, resultCode = null) {
    super(message, "refused");
    this.resultCode = resultCode;
  }
}

export class FailedError extends RefusedError {
  constructor(receipt) {
    const { height, code, log } = receipt;
    const reason = log || "the application gave no reason";
    super(`the transaction failed in block ${height} with code ${code}: ${reason}`, code);
    this.receipt = receipt;
  }
}

export class OutcomeUnknownError extends LedgerError {
  constructor(hashes, reason) {
    super(`the outcome is unknown: ${reason}`, "outcome_unknown");
    this.hashes = hashes;
  }
}

export class UnavailableError extends LedgerError {
  constructor(message, code = "unavailable") {
    super(message, code);
  }
}

export class NotFoundError extends LedgerError {
  constructor(message) {
    super(message, "not_found");
  }
}

export class PrunedError extends LedgerError {
  constructor(message) {
    super(message, "pruned");
  }
}

export class VerificationError extends LedgerError {
  constructor(message) {
    super(message, "verification");
  }
}

export class TooOldError extends VerificationError {
  constructor(cause) {
    super(`this client is too old: ${cause}. Install a newer client`);
    this.code = "too_old";
  }
}

/** A minifier renames classes, but not the keys of an object. */
const ERROR_NAMES = new Map(
  Object.entries({
    LedgerError, RefusedError, FailedError, OutcomeUnknownError, UnavailableError, NotFoundError,
    PrunedError, VerificationError, TooOldError,
  }).map(([name, kind]) => [kind, name]),
);

export function insist(holds, otherwise) {
  if (!holds) throw new VerificationError(otherwise);
}

/** The node gave no usable answer. It may have acted on the request all the same. */
export const fault = (message) => new UnavailableError(message, "no_answer");

export function errorFrom({ code, message, result_code: resultCode }) {
  if (code === "refused") return new RefusedError(message, resultCode);
  if (code === "not_found") return new NotFoundError(message);
  if (code === "pruned") return new PrunedError(message);
  if (code === "busy" || code === "unavailable") return new UnavailableError(message, code);
  const isFinal = ["bad_request", "unauthorized", "too_large"].includes(code);
  return isFinal ? new LedgerError(message, code) : new UnavailableError(message, "internal");
}
