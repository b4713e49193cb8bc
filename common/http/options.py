"""What an operator chooses about a node's HTTP port."""

from dataclasses import dataclass
from pathlib import Path

from srds.common.http.access_log import AccessLog
from srds.common.http.password import read_password
from srds.common.http.tls import Certificate
from srds.common.model.errors import InputError
from srds.common.wire.status import Role

_NODE = "{node}"


@dataclass(frozen=True)
class HttpOptions:
    """`names` are the host names that clients may use, and `allowed_origins` the sites whose pages
    may read responses. The methods raise InputError if a file cannot be used."""

    names: tuple[str, ...] = ()
    allowed_origins: tuple[str, ...] = ()
    password_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    access_log_file: Path | None = None

    @property
    def scheme(self) -> str:
        return "https" if self.tls_cert else "http"

    def password(self) -> str | None:
        return read_password(self.password_file) if self.password_file else None

    def certificate(self) -> Certificate | None:
        if self.tls_key and not self.tls_cert:
            raise InputError("--tls-key needs --tls-cert")
        return Certificate(self.tls_cert, self.tls_key or self.tls_cert) if self.tls_cert else None

    def access_log(self, node: str) -> AccessLog | None:
        file = self.access_log_file
        return AccessLog(Path(str(file).replace(_NODE, node))) if file else None

    def check(self, node: str) -> None:
        self.password()
        self.certificate()
        self.access_log(node)

    def arguments(self, role: Role) -> list[str]:
        """The same choices, for the command line of a node with this role."""
        given = [
            *(("http-name", name) for name in self.names),
            *(("http-allow-origin", origin) for origin in self.allowed_origins),
            ("http-password-file", self.password_file),
            ("tls-cert", self.tls_cert),
            ("tls-key", self.tls_key),
            ("access-log", self.access_log_file if role == "user" else None),
        ]
        return [f"--{option}={value}" for option, value in given if value]
