// What the build makes of an app's handler and of its page.

import assert from "node:assert/strict";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { serve } from "../testing.mjs";
import { build, built, execute, folder, ROOT } from "./support.mjs";

const HTML = `<!-- <script src="./old.js"></script> -->
<link rel="icon" href="./icon.svg"><script type="module" src="./main.ts"></script><a href="./about">About</a>`;

test("an app with a handler and no class is served with its page, which an edit bundles again by itself", async (t) => {
  const app = await built(
    folder({
      "torpor.toml": 'name = "site"\n[web]\nstatic = "build/page"',
      "src/index.ts": 'export default { fetch: () => new Response("from the handler") };',
      "page/index.html": HTML,
      "page/main.ts": 'import "./main.css"; import { word } from "./word.js"; document.title = word;',
      "page/word.ts": 'export const word: string = "first";',
      "page/main.css": 'body { background: url("./icon.svg") }',
      "page/icon.svg": "<svg/>",
    }),
  );
  assert.deepEqual(await build(app), { ok: true, text: "" });
  fs.writeFileSync(join(app, "page/word.ts"), 'export const word = "second";');
  assert.deepEqual(await build(app), { ok: true, text: "Bundling page/index.html\n" });

  const server = await serve({ app, build: false });
  t.after(server.stop);
  const get = async (path) => (await server.fetch(path)).text();
  const assets = (await get("/")).match(/\/assets\/[^"]+/g);
  const [icon, styles, script] = await Promise.all(assets.map(get));
  assert.equal(icon, "<svg/>");
  assert.ok(styles.includes(assets[0]), styles);
  assert.match(script, /"second"/);
  assert.equal(fs.readdirSync(join(app, "build/page/assets")).length, 3);
  assert.equal(await get("/about"), "from the handler");

  fs.writeFileSync(join(app, "page/word.ts"), 'export { word } from "absent";');
  assert.match((await build(app)).text, /the page cannot be bundled[\s\S]*page\/word\.ts[\s\S]*npm install/);
  fs.rmSync(join(app, "page/icon.svg"));
  assert.match((await build(app)).text, /page\/index\.html refers to \.\/icon\.svg, but there is no page\/icon\.svg/);
});

test("an app whose default export is a class has none of a handler's code, and exports none", async () => {
  const index = 'import { actor } from "torpor-sdk"; @actor export default class A { static fetch() {} f() {} }';
  const component = fs.readFileSync(join(await built(folder({ "src/index.ts": index })), "build/app.wasm"));
  for (const trace of ["wasi:http/incoming-handler", "must return a Response"]) assert.ok(!component.includes(trace));
});

test("a default export whose fetch is no function stops the build", async () => {
  const { text } = await build(folder({ "src/index.ts": "export default { fetch: 1 };" }));
  assert.match(text, /has no function `fetch`/);
});

const PATH = `${dirname(process.env.TORPOR_BIN)}:${process.env.PATH}`;

test("a new chat project passes its test", async () => {
  const app = join(folder(), "fresh");
  const made = await execute(".", process.env.TORPOR_BIN, ["new", app, "--lang", "typescript", "--template", "chat"]);
  assert.ok(made.ok, made.text);
  const { ok, text } = await execute(app, "npm", ["test"], { PATH });
  assert.ok(ok, text);
  assert.match(text, /pass 2\b/);
});

test("the example support passes its tests, and its page's types are right", async () => {
  const app = join(ROOT, "examples/support");
  const tested = await execute(app, "npm", ["test"], { PATH });
  assert.ok(tested.ok, tested.text);
  assert.match(tested.text, /pass 3\b/);
  const checked = await execute(app, join(ROOT, "target/typescript-check/sdk/node_modules/.bin/tsc"), ["-p", "page"]);
  assert.ok(checked.ok, checked.text);
});
