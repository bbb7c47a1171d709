// The component's imports. `host.ts` and `wasi.ts` give them their types.

declare module "torpor:runtime/*" {
  const functions: unknown;
  export default functions;
}

declare module "wasi:*" {
  const functions: unknown;
  export default functions;
}
