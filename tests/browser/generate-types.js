// Generates the types of the API's JSON, the namespace `Wire`, from the built server's OpenAPI description.

import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import openapiTS, { astToString } from "openapi-typescript";
import { ROOT, Server } from "./harness/server.js";

const OUTPUT = join(ROOT, "target/dashboard/wire.d.ts");

const server = new Server();
try {
  await server.start("", []);
  const description = new URL("/openapi.json", server.url);
  const types = await openapiTS(description, { rootTypes: true, rootTypesNoSchemaPrefix: true });
  mkdirSync(dirname(OUTPUT), { recursive: true });
  writeFileSync(OUTPUT, `${astToString(types)}\nexport as namespace Wire;\n`);
} finally {
  await server.stop();
}
