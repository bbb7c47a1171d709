// A value is the same warm, woken and replayed, or is refused.

import assert from "node:assert/strict";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { serve } from "../testing.mjs";
import { SDK } from "./support.mjs";

let server;

before(async () => {
  server = await serve({ app: join(SDK, "tests/probe") });
});
after(() => server?.stop());

const call = (name, method, args) => server.call(`sampler/${name}`, method, args);

async function assertSameWarmAndWoken(name, message) {
  const warm = await call(name, "show");
  await assert.rejects(call(name, "fail"));
  assert.equal(await call(name, "show"), warm, message);
}

test("random fields are the same warm and woken, or are refused by name", async () => {
  let refused = 0;
  for (let seed = 0; seed < 200; seed++) {
    const made = await call("random", "fill", { seed }).catch((error) => error);
    if (made instanceof Error) {
      assert.equal(seed % 2, 1, made.message);
      assert.equal(made.code, "invalid_fields");
      assert.match(made.message, /^`value`/);
      refused++;
      continue;
    }
    await assertSameWarmAndWoken("random", `seed ${seed}`);
    if (seed % 2 === 0) assert.equal(await call("random", "show-value"), made, `seed ${seed}`);
  }
  assert.ok(refused > 20 && refused < 80, `${refused} were refused`);
});

test("random results of steps come back the same", async () => {
  for (let seed = 0; seed < 60; seed += 2) {
    const [made, recorded] = await server.run("sampler/a", "through-step", { seed });
    assert.equal(recorded, made, `seed ${seed}`);
  }
});

test("two fields do not go on sharing an object", async () => {
  await call("shared", "set", { value: [1] });
  await assertSameWarmAndWoken("shared");
  await call("shared", "share");
  await assertSameWarmAndWoken("shared");
});

test("a new value is checked even if its JSON is the old one", async () => {
  await call("swap", "set", { value: {} });
  await assert.rejects(call("swap", "swap-for-map"), { code: "invalid_fields", message: /of type Map/ });
});

test("members that the code itself stored beyond a type go with their object", async () => {
  await call("reply", "set-reply", { reply: { id: 1, warning: "slow" } });
  await assertSameWarmAndWoken("reply");
  assert.match(await call("reply", "show"), /warning/);
  await call("reply", "set-reply", { reply: { id: 2 } });
  assert.doesNotMatch(await call("reply", "show"), /warning/);
});

test("a large integer is a bigint, and is refused where the type is a number", async () => {
  const large = 1234567890123456789n;
  const kinds = (args) => call("large", "kinds", { loose: large, id: 5, ratio: 1e20, ...args });
  assert.deepEqual(await kinds({}), [`bigint ${large}`, "bigint 5", `number ${1e20}`, "number 0"]);
  await assertSameWarmAndWoken("large");
  for (const name of ["ratio", "count"]) {
    const message = `\`${name}\`: a number cannot hold ${large} exactly; declare it as a bigint`;
    await assert.rejects(kinds({ [name]: large }), { code: "invalid_arguments", message });
  }
});

test("storage refuses what would come back as something else", async () => {
  await assert.rejects(call("a", "keep", { what: "bigint" }), { message: /`inner` is the bigint 5/ });
  await assert.rejects(call("a", "keep", { what: "instance" }), {
    message: /`inner` is a Clever.*without its methods/,
  });
});
