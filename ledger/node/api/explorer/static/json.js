// Parses JSON without rounding: an integer that a double cannot hold becomes a BigInt.
//
// Not every browser gives a reviver the source text, so such integers are first wrapped in an
// object, under a random key that no transaction can know.

const WRAPPER = crypto.getRandomValues(new Uint32Array(4)).join("-");
const ESCAPE_QUOTE_OR_LONG_NUMBER = /\\.|"|[-\d][-+\d.eE]{15,}/g;

export function parseExactly(text) {
  let inString = false;
  const wrapped = text.replace(ESCAPE_QUOTE_OR_LONG_NUMBER, (token) => {
    if (token === '"') inString = !inString;
    const wouldRound = !inString && /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token));
    return wouldRound ? `{"${WRAPPER}":"${token}"}` : token;
  });
  return JSON.parse(wrapped, (_, value) => (value?.[WRAPPER] ? BigInt(value[WRAPPER]) : value));
}
