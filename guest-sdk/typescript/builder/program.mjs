// The app as the TypeScript compiler sees it.

/** @import TS from "typescript" */

import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { APP, BuildError, ENTRY, isSdkSource, SDK, shown } from "./files.mjs";
import { NODE_TYPES, needsNodeTypes, writeNodeTypes } from "./node-types.mjs";
import { checkAwaits } from "./promises.mjs";
import { readInput } from "./stamp.mjs";
import { ts } from "./tools.mjs";

/** What to use for what a guest lacks. The compiler would advise adding types that are not true. */
const INSTEAD = {
  require: "`import`",
};

/** @param {TS.Diagnostic} diagnostic */
function explained(diagnostic) {
  const text = ts.flattenDiagnosticMessageText(diagnostic.messageText, "\n");
  for (const [names, instead] of Object.entries(INSTEAD)) {
    const name = new RegExp(`^Cannot find name '(${names})'`).exec(text)?.[1];
    if (name) return { ...diagnostic, messageText: `A guest has no \`${name}\`; use ${instead}.` };
  }
  return diagnostic;
}

/** @param {readonly TS.Diagnostic[]} diagnostics */
function refuseAny(diagnostics) {
  if (diagnostics.length === 0) return;
  const format = process.stderr.isTTY ? ts.formatDiagnosticsWithColorAndContext : ts.formatDiagnostics;
  const report = format(diagnostics.map(explained), {
    getCurrentDirectory: () => APP,
    getCanonicalFileName: (name) => name,
    getNewLine: () => "\n",
  });
  throw new BuildError(`the app does not compile\n${report.trimEnd()}`);
}

/** The app's tsconfig.json, or else the SDK's, with what the build depends on. */
function configuration() {
  const own = join(APP, "tsconfig.json");
  const config = existsSync(own)
    ? ts.readConfigFile(own, readInput)
    : { config: { extends: join(SDK, "tsconfig.app.json") } };
  for (const name of ["tsconfig.json", "package.json", "package-lock.json"]) readInput(join(APP, name));
  refuseAny(config.error ? [config.error] : []);
  const parsed = ts.parseJsonConfigFileContent(config.config, { ...ts.sys, readFile: readInput }, APP);
  refuseAny(parsed.errors);
  /** @type {TS.CompilerOptions} */
  const options = {
    ...parsed.options,
    paths: { ...parsed.options.paths, "torpor-sdk": [join(SDK, "src", "index.ts")] },
    experimentalDecorators: false,
    strictNullChecks: true,
  };
  return { options, declarations: parsed.fileNames.filter((name) => name.endsWith(".d.ts")) };
}

/**
 * The files of the last build, by their paths and the settings under which they were parsed.
 * @type {Map<string, TS.SourceFile>}
 */
let lastParsed = new Map();

/**
 * Gives the compiler its files. One that has not changed since the last build of this process is not parsed again.
 * @param {TS.CompilerOptions} options
 */
function hostFor(options) {
  const host = ts.createCompilerHost(options);
  const libraries = host.getDefaultLibLocation?.() ?? "";
  const known = lastParsed;
  lastParsed = new Map();
  host.readFile = (path) => (path.startsWith(libraries) ? ts.sys.readFile(path) : readInput(path));
  host.getSourceFile = (path, settings) => {
    const text = host.readFile(path);
    if (text === undefined) return undefined;
    const format = typeof settings === "object" ? settings.impliedNodeFormat : undefined;
    const key = JSON.stringify([path, format, options]);
    const before = lastParsed.get(key) ?? known.get(key);
    const file = before?.text === text ? before : ts.createSourceFile(path, text, settings);
    lastParsed.set(key, file);
    return file;
  };
  return host;
}

/**
 * Whether the entry's default export is an HTTP handler. It can also be an actor's class.
 * @param {TS.Program} program
 */
function exportsHandler(program) {
  const checker = program.getTypeChecker();
  const entry = program.getSourceFile(ENTRY);
  const module = entry && checker.getSymbolAtLocation(entry);
  const exported = module && checker.tryGetMemberInModuleExports("default", module);
  if (!exported) return false;
  const type = checker.getTypeOfSymbol(exported);
  if (type.getConstructSignatures().length > 0) return false;
  return Boolean(type.flags & ts.TypeFlags.Any || type.getProperty("fetch"));
}

/** Checks the app's types, and returns the checker with the app's own files. */
export function loadProgram() {
  const { options, declarations } = configuration();
  const host = hostFor(options);
  const roots = [ENTRY, ...declarations.filter((name) => resolve(name) !== NODE_TYPES)];
  const bare = ts.createProgram(roots, options, host);
  writeNodeTypes();
  const program = needsNodeTypes(bare) ? ts.createProgram([...roots, NODE_TYPES], options, host) : bare;
  const files = program
    .getSourceFiles()
    .filter((file) => !file.isDeclarationFile && !isSdkSource(file.fileName))
    .filter((file) => !/(^|\/)node_modules\/|\.json$/.test(shown(file.fileName)));
  refuseAny(files.flatMap((file) => program.getSyntacticDiagnostics(file)));
  const faults = files.flatMap((file) => program.getSemanticDiagnostics(file));
  // A missing `await` causes faults of type, which do not name the fix.
  for (const file of files) checkAwaits(program.getTypeChecker(), file);
  refuseAny(faults);
  return { checker: program.getTypeChecker(), files, hasHandler: exportsHandler(program) };
}

/**
 * An error at a place in the author's code.
 * @param {TS.Node} node
 * @param {string} message
 */
export function misuse(node, message) {
  const file = node.getSourceFile();
  const { line, character } = file.getLineAndCharacterOfPosition(node.getStart());
  return new BuildError(`${shown(file.fileName)}:${line + 1}:${character + 1}: ${message}`);
}

/**
 * The symbol itself, if it is or stands for one of the SDK's.
 * @param {TS.TypeChecker} checker
 * @param {TS.Symbol | undefined} symbol
 */
export function ofSdk(checker, symbol) {
  const target = symbol && symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const file = target?.declarations?.[0]?.getSourceFile().fileName;
  return file && isSdkSource(file) ? target : undefined;
}

/**
 * @param {TS.TypeChecker} checker
 * @param {TS.Symbol | undefined} symbol
 */
export function docsOf(checker, symbol) {
  return ts.displayPartsToString(symbol?.getDocumentationComment(checker)).replaceAll("\r\n", "\n");
}
