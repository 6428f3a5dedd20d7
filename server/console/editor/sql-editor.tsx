import { acceptCompletion, autocompletion, closeBrackets } from '@codemirror/autocomplete';
import { defaultKeymap, history, historyKeymap } from '@codemirror/commands';
import { setDiagnostics } from '@codemirror/lint';
import { EditorView, keymap, lineNumbers } from '@codemirror/view';
import type { JSX } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import type { Problem } from '../../client/error.js';
import type { StreamInfo } from '../../client/types.js';
import { completions, LANGUAGE, marksFor } from './language.js';

interface Props {
  readonly text: string;
  readonly problem?: Problem;
  readonly streams: readonly StreamInfo[];
  onChange(text: string): void;
  onRun(text: string): void;
}

export function SqlEditor(props: Props): JSX.Element {
  const [host, view, latest] = [useRef<HTMLDivElement>(null), useRef<EditorView | null>(null), useRef(props)];
  latest.current = props;

  useLayoutEffect(() => {
    const run = ({ state }: EditorView): boolean => {
      latest.current.onRun(state.doc.toString());
      return true;
    };
    const editor = new EditorView({
      parent: host.current as HTMLElement,
      doc: props.text,
      extensions: [
        LANGUAGE,
        lineNumbers(),
        EditorView.lineWrapping,
        history(),
        closeBrackets(),
        autocompletion({ override: [(context) => completions(context, latest.current.streams)], icons: false }),
        // Tab moves on to the next control unless a completion is open, so the keyboard is never trapped.
        keymap.of([
          { key: 'Mod-Enter', run },
          { key: 'Tab', run: acceptCompletion },
          ...defaultKeymap,
          ...historyKeymap,
        ]),
        EditorView.contentAttributes.of({ 'aria-label': 'SQL' }),
        EditorView.updateListener.of(
          ({ docChanged, state }) => docChanged && latest.current.onChange(state.doc.toString()),
        ),
      ],
    });
    view.current = editor;
    editor.focus();
    return () => editor.destroy();
  }, []);

  useLayoutEffect(() => {
    const editor = view.current as EditorView;
    if (props.text !== editor.state.doc.toString())
      editor.dispatch({ changes: { from: 0, to: editor.state.doc.length, insert: props.text } });
    editor.dispatch(setDiagnostics(editor.state, marksFor(props.problem, editor.state.doc)));
  }, [props.text, props.problem]);

  return <div class="editor" ref={host} />;
}
