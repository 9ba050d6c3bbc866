"""A real nginx on loopback, with nothing set but where to listen and where to pass requests."""

import shutil
from pathlib import Path

import pytest

from tests.support.outside import Program

STREAM_MODULE = Path("/usr/lib/nginx/modules/ngx_stream_module.so")
_TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


def nginx(directory, url, prefix="/"):
    paths = " ".join(f"{kind}_temp_path {kind};" for kind in _TEMPORARY)
    location = f"location {prefix} {{ proxy_pass {url}{'' if prefix == '/' else '/'}; }}"
    proxy = _nginx(directory, "", f"http {{ access_log off; {paths} server {{ %s {location} }} }}")
    proxy.url = f"http://127.0.0.1:{proxy.port}{prefix.rstrip('/')}"
    return proxy


def nginx_for_tcp(directory, port):
    if not STREAM_MODULE.exists():
        pytest.skip("needs nginx's stream module")
    server = f"stream {{ server {{ %s proxy_pass 127.0.0.1:{port}; }} }}"
    return _nginx(directory, f"load_module {STREAM_MODULE};", server)


def _nginx(directory, modules, server):
    program = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    if program is None:
        pytest.skip("needs `nginx`")

    def command(port, directory):
        directory.mkdir()
        main = "daemon off; master_process off; pid nginx.pid; error_log error.log; events {}"
        listen = f"listen 127.0.0.1:{port};"
        (directory / "nginx.conf").write_text(f"{modules} {main} {server % listen}")
        return [program, "-p", directory, "-c", "nginx.conf", "-e", "error.log"]

    return Program(command, directory)
