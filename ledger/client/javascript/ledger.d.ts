// Answers keep the field names of the HTTP API. Hashes are hex, and other bytes a Uint8Array.

/** Text stands for its UTF-8. */
export type Data = string | Uint8Array | ArrayBuffer;
export type Json = null | boolean | number | bigint | string | Json[] | { [name: string]: Json };
/** A message's fields. A Uint8Array travels as base64, and a BigInt with every digit. */
export type Fields = object;
export type Wait = "accepted" | "committed";

export interface Abortable {
  /** Ends the call, which then throws the signal's reason. What was submitted may still commit. */
  signal?: AbortSignal;
}

export interface ClientOptions {
  /** The genesis file's text or bytes. With it, the client verifies what the nodes answer. */
  genesis?: Data;
  /** An epoch's id. Only nodes whose history includes that epoch are believed. */
  trust?: string | null;
  /** The bearer token that the nodes ask of submissions. */
  token?: string | null;
  /** Bounds each call, all its attempts together. 30,000 by default. */
  timeoutMs?: number;
  /** Whether to wait for a node that is busy or not ready. True by default. */
  retries?: boolean;
}

export interface SubmitOptions extends Abortable {
  wait?: Wait;
}

export interface SendOptions extends SubmitOptions {
  /** Make a new transaction, even if the outcome of the same message is still unknown. */
  again?: boolean;
}

export interface QueryOptions extends Abortable {
  minHeight?: number;
  /** False lets a verifying client ask what has no proof. */
  verify?: boolean;
}

export interface ScanOptions extends QueryOptions {
  /** The key to go on after, such as the `next` of the page before. */
  after?: Data | null;
  /** In place of `after`: the `cursor` of the page before. */
  cursor?: string | null;
  reverse?: boolean;
  /** Up to 1,000; 100 by default. */
  limit?: number;
}

export interface PageOptions extends Abortable {
  /** The last receipt of the page before. */
  after?: { height: number; index: number };
  /** Up to 100; 20 by default. */
  limit?: number;
}

export interface BlockOptions extends Abortable {
  offset?: number;
  limit?: number;
  /** Put each transaction, also decoded, in its receipt. */
  body?: boolean;
}

export interface WatchOptions extends Abortable {
  /** Gets what `refresh` throws. `console.error` by default. */
  onError?: (error: any) => void;
}

export interface PhraseOptions {
  /** The English words of BIP-39, for where neither @scure/bip39 nor a node can supply them. */
  wordlist?: string[];
}

export interface Header {
  height: number;
  manifest_hash: string;
  time_ms: number;
  validators_hash: string;
  tx_root: string;
  results_root: string;
  app_hash: string;
  signatures: { signer: number; signature: Uint8Array }[];
}

export interface TxEvent {
  type: string;
  attributes: [key: string, value: string][];
}

export interface Receipt {
  hash: string;
  status: "pending" | "accepted" | "committed" | "refused" | "rewritten" | "left_out";
  height?: number;
  index?: number;
  /** The block's. */
  time?: string;
  code?: number;
  log?: string;
  data?: Uint8Array;
  events?: TxEvent[];
  gas_wanted?: number;
  gas_used?: number;
  duplicate?: boolean;
  /** Set by a verifying client if those who certified it are no longer the committee. */
  epoch_ended?: boolean;
  replaced_by?: string;
  tx?: Uint8Array;
  decoded?: Json;
  proof?: { header: Header; tx_path: Uint8Array; result_path: Uint8Array; covers_log: boolean };
}

export interface CommittedReceipt extends Receipt {
  status: "committed";
  height: number;
  index: number;
  time: string;
  code: number;
}

export interface Block {
  height: number;
  hash: string;
  previous_hash?: string;
  time: string;
  app_hash: string;
  path: "fast" | "subset";
  contributors: number[];
  tx_count: number;
  txs: Uint8Array[];
  receipts: CommittedReceipt[];
}

export interface QueryAnswer {
  /** Null if absent. */
  value: Uint8Array | null;
  /** Null if absent, or not UTF-8. */
  text: string | null;
  height: number;
  proof: { header: Header; path: Uint8Array } | null;
  log?: string;
}

/** `keyText` and `text` are null unless the bytes are UTF-8. */
export interface ScanItem {
  key: Uint8Array;
  keyText: string | null;
  value: Uint8Array;
  text: string | null;
  proof?: Uint8Array;
}

export interface ScanPage {
  /** In the order of their keys. */
  items: ScanItem[];
  height: number;
  /** Null on the last page. */
  next: Uint8Array | null;
  /** The same as text, to keep in a URL. */
  cursor: string | null;
  header?: Header;
}

export interface Simulation {
  code: number;
  log: string;
  data: Uint8Array;
  events: TxEvent[];
  /** Of the state that it ran on. */
  height: number;
  gas_used: number | null;
  fee: number | bigint | null;
}

/** Each `Json` is a JSON Schema. */
export interface Description {
  name: string;
  messages: Record<string, Json>;
  queries: Record<string, { description: string; computed: boolean; data: Json; answer: Json }>;
  budget: number | null;
}

export interface Committee {
  protocol: number;
  rules: string[];
  app_version: number;
  t_s: number;
  t_a: number;
  delta_ms: number;
  /** Signers, contributors and peers are named by `seat`, which can have gaps. */
  validators: { seat: number; name: string; address: string; verify_key: string }[];
}

export interface Epoch extends Committee {
  epoch: number;
  id: string;
  first_height: number;
  proof: Uint8Array | null;
}

export interface PendingChange extends Committee {
  digest: string;
  expires: string;
  approved: string[];
  approvals_needed: number;
  ready: string[];
  waiting_for: string;
}

export interface Status extends Committee {
  chain_id: string;
  genesis_hash: string;
  version: string;
  name: string | null;
  state: "idle" | "active" | "starting" | "behind" | "short_of_peers" | "stalled" | "halted";
  waiting_for: string;
  height: number;
  app_hash: string;
  block_hash: string;
  block_time: string;
  /** The chain's first block, which is above 1 on a chain that succeeds another. */
  initial_height: number;
  first_height: number;
  network_height: number;
  clock: string;
  epoch: number;
  role: "validator" | "candidate" | "departing" | "retired" | "observer";
  changes: PendingChange[];
  n: number;
  peers: { index: number; name: string; connected: boolean; delay_ms: number | null }[];
  mempool_txs: number;
  mempool_bytes: number;
  evidence_count: number;
}

export interface Equivocation {
  validator: number;
  name: string;
  kind: string;
  slot: number;
  first: Uint8Array;
  second: Uint8Array;
}

/** A client of one chain, through one or several of its nodes. It reads its own writes. */
export class Client {
  constructor(nodes?: string | URL | (string | URL)[], options?: ClientOptions);
  /** The URL of the node that is asked first. */
  get node(): string;
  /** Resolves once it has succeeded or, with `wait: "accepted"`, is sure of a block. */
  submit(tx: Data, options?: SubmitOptions): Promise<Receipt>;
  /** Sends them in order, in one request. Check each receipt's status and code. */
  submitMany(txs: Data[], options?: SubmitOptions): Promise<Receipt[]>;
  /** Resolves once a transaction that was sent earlier has succeeded. */
  waitFor(hash: string, options?: Abortable): Promise<Receipt>;
  /** Where a transaction stands now, with its bytes. */
  receipt(hash: string, options?: Abortable): Promise<Receipt>;
  query(path: string, data?: Data, options?: QueryOptions): Promise<QueryAnswer>;
  /** A page of the keys under a path. A proof shows each item, but not that none is left out. */
  scan(path: string, prefix?: Data, options?: ScanOptions): Promise<ScanPage>;
  /** The items of every page of a scan. Later pages may be read at later heights. */
  items(path: string, prefix?: Data, options?: ScanOptions): AsyncGenerator<ScanItem, void>;
  /** What a transaction would do on the latest state. Nothing changes, and nothing is proved. */
  simulate(tx: Data, options?: Abortable): Promise<Simulation>;
  /** The application's messages and queries. */
  describe(options?: Abortable): Promise<Description>;
  /** Transactions with any of the `type.key=value` tags; with none, all transactions. */
  search(
    tags: string | string[],
    options?: PageOptions & { descending?: boolean },
  ): Promise<CommittedReceipt[]>;
  /** A block with its receipts, by height or hash; the latest by default. */
  block(which?: number | string, options?: BlockOptions): Promise<Block>;
  header(height: number, options?: Abortable): Promise<Header>;
  /** Each block once and in order, across reconnections; by default from the next. */
  events(options?: Abortable & { fromHeight?: number }): AsyncGenerator<Block, void>;
  /**
   * Calls `refresh` at once, after new blocks and after each reconnection, one call at a time. If
   * that throws, it is called again a second later. This resolves when the signal ends it.
   */
  watch(refresh: () => unknown, options?: WatchOptions): Promise<void>;
  status(options?: Abortable): Promise<Status>;
  /** Each committee that the chain has had, the founders' first. */
  epochs(options?: Abortable): Promise<Epoch[]>;
  evidence(options?: Abortable): Promise<Equivocation[]>;
  /** By the genesis if there is one, or else as a node reports it now. */
  chain(options?: Abortable): Promise<{ id: string; genesisHash: string }>;
}

/** One key, in memory. Only `inBrowser` stores anything: otherwise keep the phrase. */
export class Wallet {
  private constructor();
  static new(options?: PhraseOptions): Promise<{ wallet: Wallet; phrase: string }>;
  static restore(phrase: string, options?: PhraseOptions): Promise<Wallet>;
  /**
   * The wallet that this browser keeps for this site under a name, made on the first call. Its
   * phrase is in IndexedDB, where any script of the site can read it.
   */
  static inBrowser(
    name?: string,
    options?: PhraseOptions,
  ): Promise<{ wallet: Wallet; phrase: string }>;
  /** From the text or bytes of a testnet's key file, which has no passphrase. */
  static open(keyFile: Data): Promise<Wallet>;
  get address(): string;
  /** A transaction, with no network and no record of its nonce. */
  sign(
    type: string,
    fields: Fields,
    options: { chainId: string; nonce: number | bigint; expiresMs?: number | bigint },
  ): Promise<Uint8Array>;
  /**
   * Signs with the next nonce and submits. If the outcome of the same message was left unknown,
   * this finishes that transaction, and marks the receipt `duplicate`. Once `receipt` or `waitFor`
   * has shown that it succeeded, the same message is a new transaction.
   */
  send(client: Client, type: string, fields: Fields, options?: SendOptions): Promise<Receipt>;
  /** What `send` would do. The node gets no signature, so it cannot submit the transaction. */
  simulate(client: Client, type: string, fields: Fields, options?: Abortable): Promise<Simulation>;
  transfer(
    client: Client,
    to: string,
    amount: number | bigint,
    options?: SendOptions,
  ): Promise<Receipt>;
  balance(client: Client, options?: QueryOptions): Promise<bigint>;
  /** What it sent or was paid, newest first. */
  history(client: Client, options?: PageOptions): Promise<CommittedReceipt[]>;
}

/** The address in lower case. Throws, with the cause, if the text is not one. */
export function parseAddress(text: string): string;
/** Like `JSON.parse`, but an integer that a number cannot hold becomes a BigInt. */
export function parseJson(data: Data): any;
/** Like `JSON.stringify`, but it takes BigInts and bytes, and refuses what it would alter. */
export function stringifyJson(value: unknown): string;

export class LedgerError extends Error {
  /**
   * The API's error code; or `no_answer`, `outcome_unknown`, `verification`, `too_old`,
   * `other_chain`, or `unsupported` for what this runtime lacks.
   */
  code: string;
}
/** The transaction was not admitted, or the query not answered. */
export class RefusedError extends LedgerError {
  resultCode: number | null;
}
/** The transaction is in a block, where the application turned it down. */
export class FailedError extends RefusedError {
  receipt: CommittedReceipt;
}
/** A node may have the transactions, so they may still commit. */
export class OutcomeUnknownError extends LedgerError {
  hashes: string[];
}
/** No node could serve. From `submit`, it means that none took the transaction. */
export class UnavailableError extends LedgerError {}
export class NotFoundError extends LedgerError {}
export class PrunedError extends LedgerError {}
/** No node's answer held up. After `submit`, the outcome is unknown. */
export class VerificationError extends LedgerError {}
/** The chain has a later protocol or format than this client can check. */
export class TooOldError extends VerificationError {}
