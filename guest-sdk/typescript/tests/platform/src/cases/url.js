import { attempts, each, pick } from "./support.js";

const PARTS = "href origin protocol username password host hostname port pathname search hash";

export const parts = () =>
  each(
    [
      "HTTPS://User:p@ss@Example.COM:443/a/./b/../c d?x=é &y='#h `",
      " \thttp:\\\\example.com\\a\n\\b ",
      "http://example.com/%2e%2E/%zz/%41/😀/\ud800",
      "mailto:a@b.c?subject=x y",
      "data:text/plain,a b#c",
      "data:image/png;base64,AA+/%zz<>=",
      "data://h/../a",
      "file:///C|/a/../b",
      "blob:https://example.com/id",
      "postgres://u:p@DB:5432/x",
      "ws://a:80/?#",
      "http://Example.COM:80/a//b;c=%zz/?x=/../?&y",
      "http://Example.COM:80/other/",
      "https://0x7f.1:8443/?",
    ],
    (text) => pick(new URL(text), PARTS),
  );

export const hosts = () =>
  each(
    [
      "bücher.de",
      "ＥＸＡＭＰＬＥ。com",
      "faß.de",
      "xn--bcher-kva.de",
      "0x7f.1",
      "2130706433",
      "[0:0::1]",
      "[::ffff:1.2.3.4]",
      "a_b",
      "%41.com",
    ],
    (host) => new URL(`http://${host}/`).host,
  );

export const invalid = () =>
  each(
    [
      "",
      "/a",
      "http://",
      "http://a b/",
      "http://a:65536",
      "http://[::1",
      "http://1.2.3.256",
      "http://a%00/",
      "http://a\u200db/",
    ],
    (text) => new URL(text).href,
  );

export const relative = () =>
  each(
    ["", "g", "../../../g", "//h", "?y", "#s", "/./g/.", "http:g", "https:g"],
    (text) => new URL(text, "http://a/b/c/d?q#f").href,
  );

export const statics = () => [
  URL.canParse("a:b"),
  URL.canParse("/a"),
  URL.parse("/a", "http://h")?.href,
  URL.parse("?"),
  JSON.stringify(new URL("http://a")),
];

export const setters = () =>
  each(
    [
      { protocol: "http" },
      { protocol: "other" },
      { host: "b:443" },
      { hostname: "a b" },
      { port: "80x" },
      { port: "" },
      { pathname: "a?b#c" },
      { search: "" },
      { search: "a b#" },
      { hash: "#" },
      { username: "é:@" },
      { href: "no" },
    ],
    (change) => Object.assign(new URL("https://a:8/p?q#h"), change).href,
  );

export function searchParams() {
  const params = new URLSearchParams("?b=2&a=1&b=%zz+%C3%A9&&=&c&d=%ff");
  const before = [...params];
  params.append("e f", "~*'()&");
  params.set("a", undefined);
  params.delete("b", "2");
  params.sort();
  return [before, `${params}`, params.size, params.has("c", ""), params.get("z"), params.getAll("b")];
}

export const searchParamsSources = () =>
  each(
    [{ a: 1, b: [1, 2] }, [["a", "1"]], new Map([["k", "v"]]), new URLSearchParams("x=1"), [["a"]], undefined],
    (init) => `${new URLSearchParams(init)}`,
  );

export function searchParamsAreLive() {
  const url = new URL("http://a/?x=a%20b");
  const { searchParams } = url;
  searchParams.append("y", "1");
  const appended = url.href;
  url.search = "z=2";
  return [appended, [...searchParams], url instanceof URL, Object.prototype.toString.call(url)];
}

export function searchParamsChangeMeanwhile() {
  const url = new URL("http://a/?a=1&b=2&c=3#h");
  const seen = [];
  for (const name of url.searchParams.keys()) {
    seen.push(name);
    url.searchParams.delete(name);
  }
  url.searchParams.forEach((value, name) => void seen.push(name + value));
  const left = [url.search, new URL("#other", url).href];
  url.searchParams.delete("b");
  const emptied = url.href;
  url.searchParams.set("dropped", "1");
  url.search = "?kept";
  return [seen, left, emptied, url.href, [...url.searchParams.values()]];
}

export function patterns() {
  const pattern = new URLPattern({ pathname: "/books/:id(\\d+)/:rest*" });
  return attempts(
    () => pattern.exec("https://a/books/12/x/y").pathname,
    () => pattern.test("https://a/books/x"),
    () => pattern.exec({ pathname: "/nothing" }),
    () => new URLPattern("https://*.example.com/:file.:type").exec("https://a.b.example.com/x.png").hostname,
    () => pick(new URLPattern("/a/:b?", "https://h:8"), "protocol hostname port pathname search hash"),
    () => new URLPattern({ pathname: "/A" }, { ignoreCase: true }).test("http://h/a"),
    () => new URLPattern({ pathname: "/(" }),
  );
}
