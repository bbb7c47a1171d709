// What a guest has beside the globals of TypeScript's library for workers. `tsconfig.app.json` brings this in.

declare function setImmediate<A extends unknown[]>(callback: (...args: A) => void, ...args: A): number;
declare function clearImmediate(id: number | undefined): void;

declare module "*.sql" {
  const text: string;
  export default text;
}
