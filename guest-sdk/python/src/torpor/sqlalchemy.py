"""The actor's database for SQLAlchemy: `Session(create_engine())`."""

from typing import Any

import sqlalchemy
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.sqlite.base import SQLiteDialect

from . import dbapi

__all__ = ["create_engine"]


class Dialect(SQLiteDialect):
    """SQLite's dialect, over `torpor.dbapi`."""

    driver = "torpor"
    supports_statement_cache = True

    def __init__(self, **options: Any) -> None:
        # Given a module, the base would ask it for SQLite's version, before any turn. Without one
        # it assumes a recent SQLite.
        module = options.pop("dbapi")
        super().__init__(**options)
        self.dbapi = module

    @classmethod
    def import_dbapi(cls) -> Any:
        return dbapi

    def create_connect_args(self, url: sqlalchemy.URL) -> Any:
        return (), {}

    def get_isolation_level(self, dbapi_connection: Any) -> Any:
        return "SERIALIZABLE"

    def _get_server_version_info(self, connection: sqlalchemy.Connection) -> tuple[int, ...]:
        version = connection.exec_driver_sql("SELECT sqlite_version()").scalar()
        return tuple(map(int, str(version).split(".")))


registry.register("sqlite.torpor", __name__, Dialect.__name__)


def create_engine(**options: Any) -> sqlalchemy.Engine:
    """An engine for the database of whichever actor's turn it is. A module can keep it."""
    return sqlalchemy.create_engine("sqlite+torpor://", poolclass=sqlalchemy.NullPool, **options)
