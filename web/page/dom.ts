/** The page's elements. All text goes in as text, never as markup. */

export function element(id: string): HTMLElement;
export function element<T extends HTMLElement>(id: string, Type: new () => T): T;
export function element(id: string, Type = HTMLElement): HTMLElement {
  const found = document.getElementById(id);
  if (!(found instanceof Type)) throw new Error(`the page has no ${Type.name} #${id}`);
  return found;
}

export function setText(id: string, text: string): void {
  const target = element(id);
  if (target.textContent !== text) target.textContent = text;
}

export function onClick(id: string, action: () => unknown): void {
  element(id).addEventListener("click", () => void action());
}

/** For a button whose first click changes what a second would do. */
export function onSingleClick(id: string, action: () => unknown): void {
  element(id).addEventListener("click", ({ detail }) => detail < 2 && void action());
}

export function saveFile(name: string, content: Blob): void {
  const link = Object.assign(document.createElement("a"), { download: name, href: URL.createObjectURL(content) });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000); // Safari reads it only once the user has agreed
}

/** Calls `open` with the files that are dropped anywhere on the page, and shows `cover` during the drag. */
export function onDrop(cover: HTMLElement, open: (files: File[]) => unknown): void {
  let depth = 0; // every element that the pointer crosses reports entering and leaving
  const steps = { dragenter: 1, dragover: 0, dragleave: -1, drop: -Infinity };
  for (const type of Object.keys(steps) as (keyof typeof steps)[]) {
    addEventListener(type, (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      depth = Math.max(depth + steps[type], 0);
      cover.hidden = !depth;
      if (type === "drop" && event.dataTransfer.files.length) open([...event.dataTransfer.files]);
    });
  }
}
