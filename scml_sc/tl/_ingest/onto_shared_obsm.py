"""References that were embedded from any other entry of `obsm`, such as scVI's. The query needs the same entry."""

from __future__ import annotations

from typing import Self

from ..._embedding import StoredReference
from ..._select import pca_key
from .pca import is_from_own_pca
from .space import ConvertedQuery, Query, ReferenceSpace, unconverted_rows


class SharedObsm(ReferenceSpace):
    """A space that only the user's own model can put cells into."""

    @classmethod
    def find(cls, reference: StoredReference) -> Self:
        """Accept any reference."""
        return cls(reference)

    def convert(self, query: Query) -> ConvertedQuery:
        """Use the query's entry with the same key."""
        reference, key = self.reference, self.reference.use_rep
        pca = pca_key(query.adata)
        if key not in query.adata.obsm:
            problem = "the query has no such entry"
        elif query.layer is not None:
            problem = "`layer` cannot replace that"
        elif pca and not pca_key(reference.adata) and is_from_own_pca(query.adata, key, reference.adata, pca):
            problem = "the query's comes from a PCA of its own"
        else:
            return ConvertedQuery(unconverted_rows(query, reference, key), reference)
        raise ValueError(
            f"The reference was embedded from `obsm[{key!r}]`, and {problem}. Genes can be mapped only onto PCs, or "
            "onto a batch correction of PCs that the reference still has or can recompute. Put the query into the "
            "same space, with the model that made the reference's, and name it with `use_rep`."
            + (" Or give the reference PCs, with `sc.pp.pca`." if reference.is_foreign else "")
        )
