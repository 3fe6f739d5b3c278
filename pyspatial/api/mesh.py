"""The public mesh, which adds a figure to its geometry."""

from typing import TYPE_CHECKING

from pyspatial.geometry import mesh

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Mesh(mesh.Mesh):
    __doc__ = mesh.Mesh.__doc__

    def plot(self, sites: mesh.Points | None = None) -> "Figure":
        """Draw the triangles.

        Parameters
        ----------
        sites : DataFrame, GeoDataFrame or (n, 2) array, optional
            Points to mark.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> sites = ps.datasets.load("tehran_co")[["easting", "northing"]]
        >>> figure = ps.Mesh.from_points(sites).plot(sites)
        """
        from pyspatial.plots.maps import mesh_map

        return mesh_map(self.nodes, self.triangles, self.lonlat, self._own_sites(sites))
