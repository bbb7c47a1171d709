// Writes signed.json: for each algorithm a public key, and a token that Node has signed with it.
//
//   node tests/users/signed.mjs > tests/users/signed.json

import { constants, generateKeyPairSync, sign } from "node:crypto";

const rsa = generateKeyPairSync("rsa", { modulusLength: 2048 });
const pss = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST };
const fixed = { dsaEncoding: "ieee-p1363" };
const CASES = [
  ["RS256", rsa, "sha256"],
  ["RS384", rsa, "sha384"],
  ["RS512", rsa, "sha512"],
  ["PS256", rsa, "sha256", pss],
  ["PS384", rsa, "sha384", pss],
  ["PS512", rsa, "sha512", pss],
  ["ES256", generateKeyPairSync("ec", { namedCurve: "P-256" }), "sha256", fixed],
  ["ES384", generateKeyPairSync("ec", { namedCurve: "P-384" }), "sha384", fixed],
  ["EdDSA", generateKeyPairSync("ed25519"), null],
];

const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
const claims = encode({ iss: "https://id.example", aud: "shop", sub: "ann", exp: 32_000_000_000 });
const lines = CASES.map(([alg, { publicKey, privateKey }, hash, options]) => {
  const message = `${encode({ alg, typ: "JWT" })}.${claims}`;
  const signature = sign(hash, Buffer.from(message), { key: privateKey, ...options });
  return JSON.stringify({
    alg,
    token: `${message}.${signature.toString("base64url")}`,
    jwk: publicKey.export({ format: "jwk" }),
    pem: publicKey.export({ format: "pem", type: "spki" }),
  });
});
console.log(`[\n${lines.join(",\n")}\n]`);
