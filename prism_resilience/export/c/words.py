"""Users' names and text, made safe for C."""

import re
from collections.abc import Container, Iterable

_RESERVED = re.compile(
    # Keywords of C and C++.
    "alignas|alignof|and|and_eq|asm|auto|bitand|bitor|bool|break|case|catch|char|char16_t|char32_t|char8_t|class"
    "|co_await|co_return|co_yield|compl|concept|const|const_cast|consteval|constexpr|constinit|continue|contract_assert"
    "|decltype|default|delete|do|double|dynamic_cast|else|enum|explicit|export|extern|false|float|for|friend|goto"
    "|if|inline|int|long|mutable|namespace|new|noexcept|not|not_eq|nullptr|operator|or|or_eq|private|protected"
    "|public|register|reinterpret_cast|requires|restrict|return|short|signed|sizeof|static|static_assert|static_cast"
    "|struct|switch|template|this|thread_local|throw|true|try|typedef|typeid|typename|typeof|typeof_unqual|union"
    "|unsigned|using|virtual|void|volatile|wchar_t|while|xor|xor_eq"
    # What compilers and common headers define as macros.
    "|complex|errno|i386|imaginary|linux|noreturn|stderr|stdin|stdout|unix|BUFSIZ|EDOM|EOF|ERANGE|I|INFINITY|NAN|NULL"
    "|[A-Z0-9_]+_(MAX|MIN)"
)


def identifiers(names: Iterable[str], macros: Container[str] = ()) -> list[str]:
    """A distinct one for each name, as like it as can be, and none of the file's own `macros`."""
    taken: dict[str, None] = {}
    for name in names:
        word = re.sub(r"\W+", "_", name, flags=re.ASCII)
        word = word.rstrip("_") if word != name else word
        word = word if word[:1].isalpha() else f"v{word}"
        while word in taken or word in macros or _RESERVED.fullmatch(word):
            word += "_"
        taken[word] = None
    return list(taken)


def prefix_for(stem: str) -> str:
    word = re.sub(r"[\W_]+", "_", stem.lower(), flags=re.ASCII).strip("_")
    return word if word[:1].isalpha() else f"controller_{word}".rstrip("_")


def comment(text: str) -> str:
    """One line that can neither end nor open a comment, and holds no trigraph."""
    plain = "".join(each if " " <= each <= "~" and each != "\\" else f"<U+{ord(each):04X}>" for each in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)


def string(text: str) -> str:
    plain = (chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?' else f"\\{byte:03o}" for byte in text.encode())
    return f'"{"".join(plain)}"'
