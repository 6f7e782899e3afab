/** Builds the demo as static files: `node build.js [--out FOLDER] [--model FOLDER] [--serve] [--port N]`. */

import console from "node:console";
import { copyFile, mkdir, readFile, writeFile } from "node:fs/promises";
import { basename, join, resolve } from "node:path";
import { fileURLToPath, URL } from "node:url";
import { parseArgs } from "node:util";

import * as esbuild from "esbuild";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const { values: options } = parseArgs({
  options: {
    out: { type: "string", default: here("dist/site") },
    model: { type: "string", default: here("../src/lilac_codec/models/compact") },
    serve: { type: "boolean" },
    port: { type: "string" },
  },
});

async function copyAll(paths, folder) {
  await mkdir(folder, { recursive: true });
  await Promise.all(paths.map((path) => copyFile(path, join(folder, basename(path)))));
}

const { data, graphs } = JSON.parse(await readFile(join(options.model, "graphs.json"), "utf8"));
const modelFiles = ["graphs.json", ...data, ...Object.values(graphs).map(({ file }) => file)];
await copyAll(
  modelFiles.map((name) => join(options.model, name)),
  join(options.out, "model"),
);
const runtime = import.meta.resolve("onnxruntime-web/ort-wasm-simd-threaded.wasm");
await copyAll(["page/index.html", "page/icon.svg", "../src/lilac_codec/sample.flac", runtime].map(here), options.out);
const notices = await Promise.all(["../NOTICE", "NOTICE", "../LICENSE"].map((path) => readFile(here(path), "utf8")));
await writeFile(join(options.out, "licenses.txt"), notices.join("\n\n"));

const context = await esbuild.context({
  absWorkingDir: here("."),
  entryPoints: { main: "page/main.ts", worker: "page/worker.ts", style: "page/style.css", lilac: "src/index.ts" },
  outdir: resolve(options.out),
  bundle: true,
  minify: true,
  format: "esm",
  target: "es2022",
  logLevel: "warning",
});
await context.rebuild();
if (options.serve) {
  const { port } = await context.serve({
    servedir: resolve(options.out),
    host: "127.0.0.1",
    port: options.port && Number(options.port),
  });
  console.log(`The demo is at http://127.0.0.1:${port}/ (Ctrl-C ends it).`);
} else {
  await context.dispose();
}
