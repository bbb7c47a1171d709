// UTF-8. A loop over bytes is slow in QuickJS, so text goes by way of its native codecs.

declare function atob(base64: string): string;
declare function btoa(latin1: string): string;

type Base64 = { toBase64(): string; fromBase64(text: string): Uint8Array<ArrayBuffer> };

const TAIL = "[\\x80-\\xbf]";
/** The first two bytes of a character of three, and of four. */
const THREE = `(?:\\xe0[\\xa0-\\xbf]|\\xed[\\x80-\\x9f]|[\\xe1-\\xec\\xee\\xef]${TAIL})`;
const FOUR = `(?:\\xf0[\\x90-\\xbf]|\\xf4[\\x80-\\x8f]|[\\xf1-\\xf3]${TAIL})`;
const WHOLE = `[\\xc2-\\xdf]${TAIL}|${THREE}${TAIL}|${FOUR}${TAIL}{2}`;
export const CUT_SHORT = `${THREE}|${FOUR}${TAIL}?`;
/** A character outside ASCII, which it captures, or the bytes for which one U+FFFD stands. */
const SEQUENCE = new RegExp(`(${WHOLE})|${CUT_SHORT}|[\\x80-\\xff]`, "g");

export function toUtf8(text: string): Uint8Array<ArrayBuffer> {
  const latin1 = unescape(encodeURIComponent(text.toWellFormed()));
  return fromBase64(btoa(latin1));
}

export function fromBase64(text: string): Uint8Array<ArrayBuffer> {
  return (Uint8Array as unknown as Base64).fromBase64(text);
}

export function toBase64(bytes: Uint8Array): string {
  return (bytes as unknown as Base64).toBase64();
}

export function toLatin1(bytes: Uint8Array): string {
  return atob(toBase64(bytes));
}

export function fromLatin1(latin1: string, fatal: boolean): string {
  try {
    return decodeURIComponent(escape(latin1));
  } catch (error) {
    if (!(error instanceof URIError)) throw error;
    if (fatal) throw new TypeError("the bytes are not UTF-8");
    return latin1.replace(SEQUENCE, (_, whole) => (whole ? fromLatin1(whole, true) : "\ufffd"));
  }
}

/** What is not UTF-8 becomes U+FFFD. */
export function fromUtf8(bytes: Uint8Array): string {
  return fromLatin1(toLatin1(bytes), false);
}
