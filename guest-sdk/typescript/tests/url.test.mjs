// What must hold of URLs, whatever an author or a redirect gives. Node's own parser is the reference.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { join } from "node:path";
import { test } from "node:test";
import { folder, SDK } from "./support.mjs";

const { esbuild } = await import("../builder/tools.mjs");
const outfile = join(folder(), "url.mjs");
await esbuild.build({ entryPoints: [join(SDK, "src/http/url.ts")], bundle: true, format: "esm", outfile });
const { parseUrl, withParameters } = await import(outfile);

const BASE = "https://a.test/x/y?old";
const PLAIN = [..."///?#&=.éa", "..", "b.test"];
const ANY = [...PLAIN, ...":@[]%\\ \n𝄞", "//", "%41", "[::1]", "http:", "HTTPS://"];
const written = (url) => `${url.scheme}://${url.authority}${url.path}${url.query}`;

function* texts(pieces) {
  for (let seed = 0; seed < 3000; seed++) {
    const [length, ...picks] = createHash("sha256").update(String(seed)).digest();
    yield picks
      .slice(0, length % 8)
      .map((pick) => pieces[pick % pieces.length])
      .join("");
  }
}

test("any text is refused, or is fit for a request line", () => {
  let taken = 0;
  for (const text of texts(ANY)) {
    for (const given of [[`http://${text}`], [text, parseUrl(BASE)]]) {
      let url;
      try {
        url = parseUrl(...given);
      } catch (error) {
        assert.equal(error.code, "invalid_request", text);
        continue;
      }
      taken++;
      assert.match(url.path + url.query, /^\/[!$-;=?-Z_a-z~]*$/);
      assert.deepEqual(parseUrl(written(url)), url);
    }
  }
  assert.ok(taken > 2000);
});

test("a reference within the host resolves as Node resolves it", () => {
  for (const text of texts(PLAIN)) {
    if (text.startsWith("//")) continue;
    assert.equal(written(parseUrl(text, parseUrl(BASE))), new URL(text, BASE).href.split("#")[0], text);
  }
});

test("any parameter reads back as it was given", () => {
  for (const text of texts(ANY)) {
    const url = new URL(written(withParameters(parseUrl(BASE), { [text]: text })));
    assert.deepEqual([url.pathname, ...url.searchParams], ["/x/y", ["old", ""], [text, text]]);
  }
});
