"""Explains a syntax error: what is wrong, where it went wrong, and what would mend it."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from prism_resilience.errors import InputError
from prism_resilience.language import mistakes
from prism_resilience.language.source import Diagnostic, Position, error_at, suggestion
from prism_resilience.language.tokens import END, OTHER_MODEL_TYPES, STRAY, Token

_DECLARATIONS = frozenset({"module", "const", "formula", "label", "global", "rewards", "init", "system"})
_CLOSERS = ("endmodule", "endrewards", "endinit", "endsystem")
_SHAPES = {"NAME": "x", "PRIMED": "x'", "NUMBER": "1", "QUOTED": '"x"', END: "$"}
_WORDS = {"NAME": "a name", "QUOTED": "a name in double quotes", "PRIMED": "a primed variable such as x'"}
_FOREIGN_WORDS = {"clock": "pta", "invariant": "pta", "observables": "pomdp", "observable": "pomdp", "player": "smg"}
_LOOK_BACK = 200
"""Tokens in which to look for a known mistake."""


def unsupported_model(at: Position, description: str) -> InputError:
    return error_at(at, f"this is {description}", "Only mdp, dtmc, ctmc and ma models can be read.")


@dataclass(frozen=True)
class Mistake:
    """A token that the parser cannot take."""

    token: Token
    before: list[Token]
    """The tokens since the last semicolon."""
    acceptable: set[str]
    """The terminals that the parser could take."""
    terminals: Mapping[str, str]
    """The terminal of each keyword and sign."""
    stand_alone: bool

    def error(self) -> InputError:
        if not self.stand_alone and (foreign := self._other_model_type()):
            return foreign
        return error_at(
            *self._borrowed_syntax()
            or self._stray_character()
            or self._missing_semicolon()
            or self._known_mistake()
            or self._misplaced_word()
            or self._unclosed()
            or self._unexpected()
        )

    def _accepts(self, text: str) -> bool:
        return self.terminals[text] in self.acceptable

    def _continues(self, pattern: str, token: Token | None = None) -> bool:
        """Whether the text matches from a token on, by default the refused one."""
        source, offset = (token or self.token).at
        return bool(re.compile(pattern).match(source.text, offset))

    @property
    def _previous(self) -> Token:
        return self.before[-1] if self.before else Token(END, "", self.token.at)

    @property
    def _found(self) -> str:
        if self.token.type == END:
            return "the end of the expression" if self.stand_alone else "the end of the file"
        return f"'{self.token.text[:40]}'"

    @property
    def _begins_more(self) -> bool:
        return self.token.type == END or self.token.text in _DECLARATIONS or self.token.text in _CLOSERS

    @property
    def _starts_timed_command(self) -> bool:
        return self._accepts(";") and self._continues(r"<\w*>[^;]*->")

    def _other_model_type(self) -> InputError | None:
        source = self.token.at.source
        if self._previous.type == "MODEL_TYPE" and self._previous.text in OTHER_MODEL_TYPES:
            return unsupported_model(self._previous.at, OTHER_MODEL_TYPES[self._previous.text])
        if keyword := re.search(rf"^[ \t]*({'|'.join(OTHER_MODEL_TYPES)})[ \t]*(//.*)?$", source.text, re.MULTILINE):
            return unsupported_model(Position(source, keyword.start(1)), OTHER_MODEL_TYPES[keyword[1]])
        # Anywhere else these words may be names.
        starts_member = self._accepts("module") or self._previous.text == ":"
        for token in [self.token] * starts_member + [self._previous] * (self.acceptable == {self.terminals[":"]}):
            if kind := _FOREIGN_WORDS.get(token.text):
                return unsupported_model(token.at, f"{OTHER_MODEL_TYPES[kind]}, going by '{token.text}'")
        if self._previous.text in ("->", "+") and self._continues(r"\[[^\]\n]*,"):
            return unsupported_model(self.token.at, "an interval model (imdp or idtmc), going by this probability")
        return None

    def _borrowed_syntax(self) -> Diagnostic | None:
        if self._starts_timed_command:
            return None
        for token in (self._previous, self.token):
            if self._continues(r"/\*|#", token):
                return Diagnostic(token.at, "this is not how a comment starts", "Start each line of a comment with //.")
            for foreign, plain in mistakes.OTHER_LANGUAGES.items():
                if token.text == foreign or (not foreign.isalpha() and self._continues(re.escape(foreign), token)):
                    return Diagnostic(token.at, f"PRISM has no '{foreign}' here", f"Write '{plain}'.")
        return None

    def _stray_character(self) -> Diagnostic | None:
        if self.token.type != STRAY:
            return None
        character = self.token.text
        at = self.token.at
        if character == '"':
            unusual = re.compile(r'"\w*([^\x00-\x7f])', re.ASCII).match(at.source.text, at.offset)
            if not unusual:
                mend = "It is made of letters, digits and _, starts with no digit, and ends at a second quote."
                return Diagnostic(at, "this is not a valid name in quotes", mend)
            character = unusual[1]
            at = Position(at.source, unusual.start(1))
        if character == "'":
            return Diagnostic(at, "unexpected '", "A prime follows the variable in (x'=1). Names take double quotes.")
        if character == ".":
            return Diagnostic(at, "unexpected '.'", "A decimal point needs a digit after it, and a range reads [0..9].")
        shown = f"'{character}' " if character.isprintable() else ""
        what = f"unexpected character {shown}(U+{ord(character):04X} {unicodedata.name(character, 'unnamed').lower()})"
        unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() * character.isalpha()
        plain = mistakes.LOOKALIKES.get(character, unaccented)
        if plain == "-" and self._continues(r".\s*>"):
            return Diagnostic(at, what, "Write the arrow as ->.")
        if plain:
            return Diagnostic(at, what, f"Write {plain} in its place.")
        return Diagnostic(at, what, "Remove it. Outside comments, names are made of the letters A to Z, digits and _.")

    def _missing_semicolon(self) -> Diagnostic | None:
        if not self._accepts(";"):
            return None
        token = self.token
        previous = self._previous
        in_command = any(earlier.text == "->" for earlier in self.before)
        # A command can be followed by nothing but another, or by the end of its module.
        goes_on = token.at.line > previous.at.line and not in_command and token.type != "PRIMED"
        next_member = token.text == "[" or self._starts_timed_command or self._continues(r"\w+\s*:\s*(\[|bool|int)")
        if self._begins_more or goes_on or next_member:
            end = Position(previous.at.source, previous.at.offset + len(previous.text))
            return Diagnostic(end, "a semicolon is missing", "Add ';' here.")
        return None

    def _known_mistake(self) -> Diagnostic | None:
        texts = {token.text for token in self.before}
        in_guard = self._accepts("->") or ("]" in texts and ".." not in texts and not self._accepts(":"))
        special = mistakes.IN_UPDATES if "->" in texts else mistakes.IN_GUARDS if in_guard else ()
        tokens = [*self.before[-_LOOK_BACK:], self.token]
        shape = "".join(f"{_SHAPES.get(token.type, token.text)} " for token in tokens)
        for pattern, what, mend in (*special, *mistakes.ANYWHERE):
            if match := re.search(rf"(?<!\S){pattern.replace('@', '(?P<at>)')}$", shape):
                token = tokens[shape.count(" ", 0, match.start("at"))]
                return Diagnostic(token.at, what.format(token.text[:40]), mend.format(token.text[:40]))
        return None

    def _misplaced_word(self) -> Diagnostic | None:
        token = self.token
        previous = self._previous
        is_keyword = token.text.isalpha() and token.type != "NAME"
        if is_keyword and "NAME" in self.acceptable and self._continues(r"\w+\s*[:=\]]"):
            return Diagnostic(token.at, f"'{token.text}' is a keyword and cannot be a name", "Choose another name.")
        if token.type == "NAME" and self._accepts("module") and self._continues(r"\w+\s*:"):
            return Diagnostic(
                token.at, "a variable outside a module must be global", f"Write: global {token.text} : ..."
            )
        if token.type == "QUOTED" and "NUMBER" in self.acceptable:
            return Diagnostic(token.at, "a label cannot be used inside the model", "Define a formula and use that.")
        if token.text == "->" and self._accepts(":"):
            mend = "A reward reads guard : value; or [action] guard : value; and cannot depend on the next state."
            return Diagnostic(token.at, "unexpected '->'", mend)
        # Inside a block a word is first taken for a name, so the parser stops one token late.
        late = len(self.before) == 1 and previous.type == "NAME" and self._accepts(":")
        closer = "endrewards" if self._accepts("&") else "endmodule"
        if late and previous.text in _DECLARATIONS:
            return Diagnostic(previous.at, f"'{closer}' is missing before '{previous.text}'", f"Add '{closer}'.")
        if late and (previous.text == "end" or suggestion(previous.text, [closer])):
            return Diagnostic(previous.at, f"unknown word '{previous.text}'", f"Did you mean '{closer}'?")
        if (late or self._accepts("endmodule")) and self._continues(r"[^;\[]*->"):
            at = previous.at if late else token.at
            return Diagnostic(at, "a command starts with its action", "Write [] or [name] before the guard.")
        return None

    def _unclosed(self) -> Diagnostic | None:
        if self._accepts(")") and (self._begins_more or self.token.text in (";", "->", ":", "]")):
            unclosed: list[Token] = []
            for earlier in self.before:
                if earlier.text == "(":
                    unclosed.append(earlier)
                elif earlier.text == ")":
                    unclosed.pop()
            return Diagnostic(unclosed[-1].at, "this bracket is never closed", f"Add ')' before {self._found}.")
        for closer in _CLOSERS:
            if self._begins_more and self._accepts(closer):
                inside = " Declarations stand outside other blocks." if self.token.text in _DECLARATIONS else ""
                return Diagnostic(
                    self.token.at, f"'{closer}' is missing before {self._found}", f"Add '{closer}'.{inside}"
                )
        return None

    def _unexpected(self) -> Diagnostic:
        keywords = [text for text, terminal in self.terminals.items() if terminal in self.acceptable and text.isalpha()]
        mend = suggestion(self.token.text, keywords) if self.token.type == "NAME" else ""
        if self.token.text == ")" and self._accepts("?"):
            mend = "No bracket is open here: remove this one, or add its '('."
        return Diagnostic(self.token.at, f"expected {self._expectation()}, but found {self._found}", mend)

    def _expectation(self) -> str:
        if self._accepts("module"):
            return "a declaration, such as 'module', 'const', 'formula', 'label' or 'rewards'"
        if self._accepts("endmodule") and self._accepts("["):
            return "a variable, a command or 'endmodule'"
        if "NUMBER" in self.acceptable:
            return "an update" if self._previous.text == "->" else "an expression"
        options = [word for terminal, word in _WORDS.items() if terminal in self.acceptable]
        signs = [text for text, terminal in self.terminals.items() if terminal in self.acceptable]
        if self._accepts("?"):
            signs = [text for text in signs if text in (";", ":", ")", "]", ",", "..", "->", "endinit")]
            options.append("an operator")
        options = [f"'{text}'" for text in sorted(signs)] + options
        return " or ".join(filter(None, [", ".join(options[:-1]), *options[-1:]])) or "the end"
