// ../vectors.json, as JavaScript reads it; then what only JavaScript can get wrong.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import test from "node:test";

import {
  Client, TooOldError, VerificationError, Wallet, parseAddress, parseJson, stringifyJson,
} from "ledger-client";

const vectors = parseJson(readFileSync(process.env.VECTORS));
const base64 = (bytes) => Buffer.from(bytes).toString("base64");

function asInJson(value) {
  if (Array.isArray(value)) return value.map(asInJson);
  return value instanceof Uint8Array ? base64(value) : (value ?? null);
}

test("phrases", async () => {
  for (const { phrase, address } of vectors.phrases) {
    assert.equal((await Wallet.restore(phrase)).address, address);
  }
  for (const { phrase, error } of vectors.bad_phrases) {
    await assert.rejects(Wallet.restore(phrase), new RegExp(error));
  }
});

test("addresses", () => {
  for (const { text, address } of vectors.addresses) assert.equal(parseAddress(text), address);
  for (const { text, error } of vectors.bad_addresses) {
    assert.throws(() => parseAddress(text), new RegExp(error));
  }
});

test("transactions", async () => {
  for (const each of vectors.transactions) {
    const terms = { chainId: each.chain_id, nonce: each.nonce };
    if (each.expires_ms) terms.expiresMs = each.expires_ms;
    const wallet = await Wallet.restore(each.phrase);
    assert.equal(base64(await wallet.sign(each.type, parseJson(each.fields), terms)), each.tx);
  }
});

test("geneses, also as Windows saves them", async () => {
  for (const { file, hash } of Object.values(vectors.geneses)) {
    const marked = `\uFEFF${file.replaceAll("\n", "\r\n")}`;
    const utf16 = Buffer.from(marked, "utf16le");
    for (const genesis of [file, marked, Buffer.from(marked), utf16]) {
      assert.equal((await new Client(undefined, { genesis }).chain()).genesisHash, hash);
    }
  }
});

for (const { name, chain, options, call, args, answers, expect, lies } of vectors.answers) {
  test(name, async (t) => {
    let told = answers;
    t.mock.method(globalThis, "fetch", async (url) => {
      const answer = told[new URL(url).pathname];
      const missing = { error: { code: "not_found", message: "no such route" } };
      return Response.json(answer ?? missing, { status: answer ? 200 : 404 });
    });
    const ask = (other) => {
      const terms = { genesis: vectors.geneses[chain].file, ...options, ...other };
      return new Client(undefined, terms)[call](...args);
    };
    const answer = await ask();
    for (const [place, value] of Object.entries(expect)) {
      const found = place.split(".").reduce((part, key) => part[key], answer);
      assert.deepEqual(asInJson(found), value, place);
    }
    for (const lie of lies) {
      told = structuredClone(answers);
      const path = [lie.in ?? Object.keys(told)[0], ...(lie.at ?? [])];
      const parent = path.slice(0, -1).reduce((part, key) => part[key], told);
      if ("value" in lie) parent[path.at(-1)] = lie.value;
      const error = await ask(lie.options).catch((thrown) => thrown);
      assert.ok(error instanceof VerificationError, lie.name ?? path.join("."));
      assert.equal(error instanceof TooOldError, "error" in lie);
      assert.match(error.message, new RegExp(lie.error ?? "failed verification"));
    }
  });
}

test("only integers that would round become big", () => {
  const source =
    '[9007199254740991, 9007199254740993, -9007199254740993, 0.12345678901234567, 1e+21, "\\\\",' +
    '"9007199254740993", 18446744073709551617, "\\" 18446744073709551617", null]';
  assert.deepEqual(parseJson(source), [
    ...[9007199254740991, 9007199254740993n, -9007199254740993n, 0.12345678901234566, 1e21, "\\"],
    ...["9007199254740993", 18446744073709551617n, '" 18446744073709551617', null],
  ]);
});

test("nothing is signed that JSON would alter", () => {
  const fields = { a: undefined, b: Uint8Array.of(251, 255), c: new Date(0) };
  assert.equal(stringifyJson(fields), '{"b":"-_8=","c":"1970-01-01T00:00:00.000Z"}');
  assert.throws(() => stringifyJson({ amount: 2 ** 53 }), /BigInt/);
  for (const value of [NaN, [undefined], new Map(), () => {}]) {
    assert.throws(() => stringifyJson({ value }), /no JSON form/);
  }
});

test("a mistake never turns verifying off", () => {
  const { file } = vectors.geneses.kvstore;
  for (const [options, cause] of [
    [{ genisis: file }, /no option genisis/],
    [{ genesis: JSON.parse(file) }, /text or bytes/],
    [{ genesis: null }, /text or bytes/],
    [{ genesis: "genesis.json" }, /file's contents/],
    [{ genesis: "" }, /file's contents/],
    [{ genesis: "{}" }, /not a ledger-genesis/],
    [{ genesis: file.replace(/"version": \d/, '"version": 99') }, /newer client/],
    [{ genesis: file.replace(/"version": \d/, '"version": 3, "protocol": 3') }, /too old/],
  ]) {
    assert.throws(() => new Client(undefined, options), cause);
  }
});
